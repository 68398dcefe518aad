#!/usr/bin/env bash
# cases.sh itself: no case can disturb the next.
# shellcheck source=tests/scripts/cases.sh
source "$SOURCE_DIR/tests/scripts/cases.sh"

is_sleep() {
	[[ $(ps -o comm= -p "$1") == sleep ]]
}

leave_programs_running() {
	trap - EXIT
	sleep 600 &
	echo $! >"$SCRATCH/left"
	(setsid sleep 600 & echo $!) >>"$SCRATCH/left"
	while read -r pid; do
		wait_until is_sleep "$pid"
	done <"$SCRATCH/left"
	kill -STOP $!
}

they_have_ended() {
	(($(wc -l <"$SCRATCH/left") == 2))
	while read -r pid; do
		has_ended "$pid"
	done <"$SCRATCH/left"
}

a_program_from_outside_the_cases_runs_on() {
	is_sleep "$bystander"
}

setpriv --pdeathsig KILL sleep 600 &>/dev/null &
bystander=$!
wait_until is_sleep "$bystander"
for name in leave_programs_running they_have_ended a_program_from_outside_the_cases_runs_on; do
	run_case "$name" "$name"
done
finish_cases

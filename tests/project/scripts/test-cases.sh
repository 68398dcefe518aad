#!/usr/bin/env bash
# cases.sh itself: no case can disturb the next.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"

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

# Giving its memory back takes a while.
leave_a_large_program_with_a_lock() {
	python3 -c 'import fcntl, mmap, signal, sys
fcntl.flock(sys.stdout, fcntl.LOCK_EX)
memory = mmap.mmap(-1, 256 << 20, flags=mmap.MAP_SHARED | mmap.MAP_POPULATE)
print(flush=True)
signal.pause()' >"$SCRATCH/lock" &
	wait_until test -s "$SCRATCH/lock"
}

its_lock_is_free() {
	flock --nonblock "$SCRATCH/lock" true
}

a_program_from_outside_the_cases_runs_on() {
	is_sleep "$bystander"
}

setpriv --pdeathsig KILL sleep 600 &>/dev/null &
bystander=$!
wait_until is_sleep "$bystander"
for name in leave_programs_running they_have_ended leave_a_large_program_with_a_lock \
	its_lock_is_free a_program_from_outside_the_cases_runs_on; do
	run_case "$name" "$name"
done
finish_cases

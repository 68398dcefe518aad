#!/usr/bin/env bash
# slubctl on a real terminal: a shell in a private tmux server, whose screen is read back.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"

terminal() {
	LC_ALL=C.UTF-8 tmux -f /dev/null -S "$PWD/tmux" "$@"
}

clean_up() {
	terminal capture-pane -p || true
	terminal kill-server || true
	kill -CONT "$DAEMON_PID" || true
	stop_private_daemon
}

# hoard COMMAND CACHE COUNT [persistent]: sets `latest` to its PID.
hoard() {
	: >hoarded
	"$HOARDER" "$@" >hoarded &
	latest=$!
	wait_until grep -q allocated hoarded
}

# shows REGEX [OPTION]: matches the whole screen, whose lines end in '|'.
shows() {
	terminal capture-pane -p "${@:2}" | tr '\n' '|' | grep -aqE -- "$1"
}

hides() {
	! shows "$1"
}

type_line() {
	terminal send-keys -l "$1"
	terminal send-keys Enter
}

# press KEY REGEX
press() {
	terminal send-keys "$1"
	wait_until shows "$2"
}

open_shell() {
	trap clean_up EXIT
	start_private_daemon --size 64M --hugepages off
	hoard big pages 8192
	big=$latest
	hoard small request 100
	PATH=${SLUBCTL%/*}:$PATH terminal new-session -d -x 100 -y 24 \
		'env -u NO_COLOR HISTFILE= PS1="ready " bash --norc --noediting'
	terminal set status off
	wait_until shows ready
}

# Runs top between two looks at the terminal's settings.
start_top() {
	"$SLUBCTL" check # so that top's first count is not an old one
	type_line "stty -g >before; slubctl top -d 0.1; echo status \$?; stty -g >after"
	wait_until shows 'Heap .*big'
}

top_pid() {
	pgrep -P "$(terminal display -p '#{pane_pid}')" -x slubctl
}

expect_restored() {
	wait_until shows 'status 0'
	wait_until cmp -s before after
	[[ $(terminal display -p '#{alternate_on}#{cursor_flag}#{keypad_cursor_flag}') == 010 ]]
	rm after
	type_line clear
	wait_until hides status
}

test_the_biggest_comes_first_and_keys_change_the_order() {
	open_shell
	local small=$latest
	hoard gone request 2048 persistent
	start_top
	wait_until shows "$big +big .* 8\.0M .*pages\|persistent +gone .* 2\.0M .*request\| *$small +small "
	kill -USR1 "$small"
	press c "by change\|[^|]*\| *$small +small .* \+100\.0K "
	press r 'reversed.* big .* small '
	press n 'by name\|.* big .* gone .* small '
	terminal send-keys q
	expect_restored
}

test_keys_lead_from_owners_to_caches_and_back() {
	open_shell
	start_top
	terminal send-keys Down
	press Enter "Caches of small \(pid $latest\).*\|request +100\.0K "
	hides pages
	press Left 'Owners, by'
	press Enter 'Caches of small'
	press Tab 'Caches, by bytes.*\|pages +8\.0M .*\|request '
	press Right "Owners in pages.*[ |]$big +big "
	press Escape 'Caches, by'
}

test_any_size_of_terminal_will_do() {
	open_shell
	start_top
	terminal resize-window -x 30 -y 4
	wait_until shows '^Heap [^|]*\|[^|]*BYTES[^|]*\|[^|]* big +8\.0M'
	terminal resize-window -x 16 -y 1
	wait_until shows '^big +8\.0M\|$'
	press End '^small +100\.0K\|$'
	terminal resize-window -x 1 -y 1
	wait_until hides small
	terminal resize-window -x 600 -y 50
	wait_until shows 'ACCOUNT.*MOST IN.* big .* small .*q quit[^|]*\|$'
}

test_it_outlasts_the_daemon() {
	open_shell
	start_top
	kill "$DAEMON_PID"
	wait "$DAEMON_PID"
	wait_until shows '^Old figures, retrying.* big '
	"$SLUBD" --size 32M --hugepages off &
	DAEMON_PID=$!
	wait_until shows '^Heap .* of 32\.0M'
	hides big
	kill -STOP "$DAEMON_PID"
	wait_until shows '^Old figures: waiting'
	press Tab 'Caches, by'
	terminal send-keys q
	expect_restored
}

test_each_way_out_restores_the_terminal() {
	open_shell
	start_top
	kill "$(top_pid)"
	expect_restored
	start_top
	terminal send-keys C-c
	expect_restored
	start_top
	press C-z Stopped
	wait_until cmp -s before after
	type_line fg
	wait_until shows '^Heap '
	press Tab 'Caches, by'

	local top helper
	top=$(top_pid)
	helper=$(pgrep -P "$top")
	terminal kill-server
	wait_until has_ended "$top"
	wait_until has_ended "$helper"
}

test_names_stay_text() {
	open_shell
	hoard $'\e]2;x\a\n\xff' request 10
	hoard '日本語' request 20
	start_top
	# The columns line up: these three characters are as wide as six.
	wait_until shows '日本語 {16}[^ ].*\\x1b]2;x\\x07\\x0a\\xff  [^ ]'
}

test_a_dumb_terminal_gets_one_table() {
	open_shell
	type_line 'TERM=dumb slubctl top; TERM=unheard-of slubctl top; echo status $?'
	wait_until shows 'Heap .* big .*Heap .* big .*status 0'
}

test_the_map_has_colour_unless_refused() {
	open_shell
	type_line 'clear; slubctl map request'
	wait_until shows $'\e\\[31mAAAA' -e
	type_line 'clear; NO_COLOR=1 slubctl map request; echo status $?'
	wait_until shows 'AAAA.*status 0'
	if shows $'\e' -e; then die 'the map has colour'; fi
}

run_test_functions

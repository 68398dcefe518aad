#!/usr/bin/env bash
# The programs in examples/, against a real daemon.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"

start_daemon() {
	start_private_daemon --size "${1:-512M}" --hugepages off
}

# expect_demo LINES BYTES [FILE]
expect_demo() {
	start_daemon
	expect_status 0 "$DEMO" "${@:3}"
	expect_output "Checked: +$1 lines, $2 bytes"
	expect_output 'took back its [1-9][0-9]* objects?, [1-9][0-9.]* MiB'
	expect_output '^ *kmalloc-'
	expect_output 'Leaked: +0 kB'
	"$SLUBCTL" check
	stop_private_daemon
}

expect_demo_on_input() {
	expect_demo "$(grep -ac '' input || true)" "$(wc -c <input)" input
}

test_first_hands_an_object_to_another_process() {
	expect_status 0 env -u SLUBD "$FIRST"
	[[ $(<output) =~ ^process\ ([0-9]+)\ took\ \"hello\ from\ process\ ([0-9]+)\"$ ]]
	((BASH_REMATCH[1] != BASH_REMATCH[2]))
}

test_examples_name_the_missing_daemon() {
	export SLUB_SOCKET=$PWD/absent
	SLUBD=$PWD/nowhere expect_status 1 "$FIRST"
	expect_output "$PWD/nowhere"
	expect_status 1 "$DEMO"
	expect_output "$SLUB_SOCKET"
}

test_demo_generates_its_own_text() {
	expect_demo 3000000 '[0-9]+'
	expect_output 'Rate: +[1-9][0-9]* lines/s'
	(($(wc -l <output) <= 60))
}

test_demo_reports_the_direct_path() {
	seq 50000 >input
	GLIBC_TUNABLES=glibc.pthread.rseq=0 expect_demo_on_input
	expect_output 'Path: +direct'
}

test_demo_counts_every_line_despite_the_kill() {
	seq 500000 >input
	expect_demo_on_input
	[[ $(uname -m) != x86_64 ]] || expect_output 'Path: +rseq'
}

test_demo_takes_an_empty_file() {
	: >input
	expect_demo_on_input
}

test_demo_takes_one_byte() {
	printf x >input
	expect_demo_on_input
}

test_demo_takes_crlf_and_blank_lines_without_a_final_newline() {
	printf 'one\r\n\r\n\n\ntwo\r\nthree' >input
	expect_demo_on_input
}

test_demo_takes_a_binary_file() {
	cp "$SLUBD" input
	expect_demo_on_input
}

test_demo_takes_a_line_larger_than_an_object() {
	echo first >input
	truncate -s 70M input
	printf '\nlast\n' >>input
	expect_demo 3 "$(wc -c <input)" input
}

test_demo_takes_a_fifo() {
	mkfifo fifo
	timeout 60 sh -c 'seq 100000 >fifo' &
	expect_demo 100000 "$(seq 100000 | wc -c)" fifo
}

test_demo_takes_a_file_that_claims_to_be_empty() {
	expect_demo 1 6 /proc/sys/kernel/ostype
}

test_demo_says_why_it_cannot_read() {
	start_daemon
	expect_status 1 "$DEMO" absent
	expect_output 'cannot read absent: No such file'
	expect_status 1 "$DEMO" .
	expect_output 'cannot read \.: Is a directory'
}

test_demo_fails_without_hanging_when_the_heap_is_too_small() {
	truncate -s 20M input
	start_daemon 8M
	expect_status 1 timeout 60 "$DEMO" input
	expect_output 'cannot allocate'
}

run_test_functions

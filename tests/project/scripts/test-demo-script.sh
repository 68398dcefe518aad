#!/usr/bin/env bash
# scripts/demo as a newcomer runs it: from another directory, without root, with nothing built.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"

# A copy, since another account may have no way into the checkout.
CHECKOUT="$SCRATCH/a checkout"
mkdir "$CHECKOUT"
tar -C "$SOURCE_DIR" --exclude=./.git --exclude='./build*' -c . | tar -C "$CHECKOUT" -x
unset SLUBD_BUILD_DIR
export CFLAGS='-O0 -g0' # to save time: other tests run the optimised programs
export TMPDIR=$SCRATCH/tmp
mkdir "$TMPDIR"
chmod -R a+rX "$SCRATCH"
umask 022
demo=("$CHECKOUT/scripts/demo")
if ((EUID == 0)); then
	chown -R 65534:65534 "$CHECKOUT" "$TMPDIR"
	demo=(setpriv --reuid=65534 --regid=65534 --clear-groups env HOME="$CHECKOUT" "${demo[@]}")
fi

no_files_are_left() {
	[[ -z $(ls -A "$TMPDIR") ]]
}

test_a_named_file_is_passed_through() {
	seq 1000 >'-my file'
	expect_status 0 "${demo[@]}" -- '-my file'
	expect_output 'Checked: +1000 lines'
	expect_output 'Pages: +(hugetlb|transparent|small)'
	expect_output 'Path: +(rseq|direct)'
	wait_until no_files_are_left
}

test_standard_input_is_passed_through() {
	seq 1000 | expect_status 0 "${demo[@]}" -
	expect_output 'Checked: +1000 lines'
}

test_bad_arguments_are_named() {
	expect_status 1 "${demo[@]}" absent
	expect_output "'absent' does not exist"
	expect_status 1 "${demo[@]}" .
	expect_output 'is a directory'
	install -m 0 /dev/null secret
	expect_status 1 "${demo[@]}" secret
	expect_output "no permission to read 'secret'"
	expect_status 1 "${demo[@]}" one two
	expect_output 'one file at most'
}

has_started_heap() {
	compgen -G "$TMPDIR/slubd-private-*/control" >/dev/null
}

# expect_clean_end SIGNAL TARGET_PREFIX STATUS: the demo waits at a FIFO that nobody writes to.
expect_clean_end() {
	wait_until no_files_are_left
	mkfifo fifo
	set -m # a process group of its own, in which SIGINT is not ignored
	"${demo[@]}" fifo &
	local script=$!
	set +m
	wait_until has_started_heap
	kill "-$1" -- "$2$script"
	expect_status "$3" wait "$script"
	wait_until no_files_are_left
}

test_ctrl_c_leaves_nothing_behind() {
	expect_clean_end INT - 130
}

test_sigterm_to_the_script_alone_leaves_nothing_behind() {
	expect_clean_end TERM '' 143
}

run_test_functions

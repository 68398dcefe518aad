#!/usr/bin/env bash
# Runs each command of docs/leaks.md, in order, and checks what the page says that it shows.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"

mapfile -t commands < <(sed -n 's/^\$ //p' "$SOURCE_DIR/docs/leaks.md")

# step START: runs the next command, which must start like that.
step() {
	local command=${commands[0]}
	commands=("${commands[@]:1}")
	[[ $command == "$1"* ]] || die "the next command is not $1, but $command"
	eval "$command" >output
	cat output
}

# session FIELD
session() {
	slubctl cache show session --json | jq ".$1"
}

session_exceeds() {
	(($(session "$1") > $2))
}

session_has() {
	[[ $(session "$1") == "$2" ]]
}

use_the_build_as_if_installed() {
	export PATH=${SLUBCTL%/*}:$PATH PKG_CONFIG_PATH=$PWD LD_LIBRARY_PATH=${LIBSLUB%/*}
	printf '%s\n' 'Name: slub' 'Description: slub' 'Version: 0' "Cflags: -I'$SOURCE_DIR/client/include'" \
		"Libs: -L'${LIBSLUB%/*}' -lslub" >slub.pc
	ln -s "$SOURCE_DIR/examples" .
}

test_the_walk_through_finds_the_leak_and_frees_it() {
	use_the_build_as_if_installed
	start_private_daemon --size 64M --hugepages off
	step cc
	step ./leak
	leak=$!
	trap 'kill "$leak" || true; stop_private_daemon' EXIT
	wait_until session_exceeds growth 0

	step 'slubctl top'
	expect_output '^Growth \+.*fastest: leak \(persistent\) .* in session$'
	expect_output '^persistent +leak .* session$'
	step 'slubctl clients'
	expect_output ' running .* leak '
	expect_output ' in session +[1-9]'
	step 'slubctl map'
	expect_output '^ +A +[1-9].* leak, persistent'

	step kill
	wait_until has_ended "$leak"
	trap stop_private_daemon EXIT
	step 'slubctl objects'
	(($(grep -cE '^0x.* session +512 .* leak ' output) == 3))
	step 'slubctl free'
	expect_output '^would free .* in [1-9][0-9]+ objects'
	step 'slubctl free'
	expect_output '^freed .* in [1-9][0-9]+ objects'
	step 'slubctl cache shrink'
	wait_until session_has slab_bytes 0
	step 'slubctl cache limit'
	session_has limit 100000

	((${#commands[@]} == 0))
	slubctl check
}

run_test_functions

#!/usr/bin/env bash
# Stacks name the right functions and lines, whatever a linker leaves of the code that it drops.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"

SOURCE=$SOURCE_DIR/tests/integration/debug/dropped.c

line_of() {
	grep -nF "/* $1 */" "$SOURCE" | cut -d: -f1
}

# expect_stack NUMBER COMPILER LINK_OPTION...: links, runs, and compares the leak's stack.
expect_stack() {
	"$2" -pie -Wl,--gc-sections,--build-id "${@:3}" other.o main.o "$LIBSLUB" -o "leak$1"
	LD_LIBRARY_PATH=${LIBSLUB%/*} "./leak$1"
	"$SLUBCTL" leaks --program "leak$1" --json |
		jq -r '.groups[0].stack[:2][] | "\(.function) \(.file | sub(".*/"; "")):\(.line)"' >stack
	printf '%s\n' "forgetful dropped.c:$(line_of 'the leak')" "main dropped.c:$(line_of 'the call')" |
		diff - stack || die "linked with ${*:3}"
}

# try COMPILER OPTION...
try() {
	local compile=("$@" -O1 -fPIE -I"$SOURCE_DIR/client/include" -c "$SOURCE")
	"${compile[@]}" -o main.o
	"${compile[@]}" -DOTHER_UNIT -o other.o
	start_private_daemon --size 16M --hugepages off --debug U
	expect_stack 1 "$1" -fuse-ld=bfd
	expect_stack 2 "$1" -fuse-ld=bfd -Wl,--compress-debug-sections=zlib,-z,noseparate-code
	expect_stack 3 "$1" -fuse-ld=gold
	expect_stack 4 "$1" -fuse-ld=lld
	expect_stack 5 "$1" -fuse-ld=lld -Wl,-z,dead-reloc-in-nonalloc=.debug_line=0xffffffffffffffff
}

for compiler in gcc clang; do
	run_case "$compiler, DWARF 5" try "$compiler" -gdwarf-5 -ffunction-sections
	run_case "$compiler, DWARF 4, one section" try "$compiler" -gdwarf-4
done
finish_cases

#!/usr/bin/env bash
# scripts/check-layers, on a small project that breaks each of its rules in turn.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"

# define FILE FUNCTION [CALLED...]
define() {
	local called
	mkdir -p "$(dirname "$1")"
	for called in "${@:3}"; do
		echo "void $called(void);"
	done >"$1"
	echo "void $2(void) { $(for called in "${@:3}"; do echo "$called();"; done) }" >>"$1"
}

lay_out() {
	define base/size.c size
	define shm/view.c view size
	define client/alloc.c alloc view
	define python/core.c core alloc
	define daemon/low/low.c low view
	define daemon/high/high.c high low
	define daemon/gateway/http.c http size
	define daemon/main.c serve high low
	printf "subdir('%s')\n" low high gateway >daemon/meson.build
	mkdir scripts build
	cp "$SOURCE_DIR/scripts/check-layers" scripts
}

# expect_check STATUS
expect_check() {
	local file
	while read -r file; do
		cc -c "$file" -o "build/${file//\//_}.o"
		jq -n --arg file "../$file" --arg output "${file//\//_}.o" '{$file, $output}'
	done < <(find base shm client python daemon -name '*.c') | jq -s . >build/compile_commands.json
	expect_status "$1" scripts/check-layers build
}

test_uses_that_go_down_pass() {
	lay_out
	expect_check 0
}

test_a_call_to_a_later_sibling_or_the_parent_fails() {
	lay_out
	define daemon/low/up.c up high serve
	expect_check 1
	expect_output 'daemon/low/up.c may not use daemon/high/high.c, but uses high'
	expect_output 'daemon/low/up.c may not use daemon/main.c'
}

test_an_include_of_another_program_fails() {
	lay_out
	touch client/alloc.h
	echo '#include "client/alloc.h"' >daemon/main.h
	expect_check 1
	expect_output 'daemon/main.h may not use client/alloc.h'
}

test_the_gateway_may_not_know_shared_memory() {
	lay_out
	define daemon/gateway/peek.c peek view
	expect_check 1
	expect_output 'daemon/gateway/peek.c may not use shm/view.c'
}

test_the_python_package_has_only_the_public_header() {
	lay_out
	mkdir client/include
	touch client/include/slub.h client/alloc.h base/size.h
	printf '#include "%s"\n' client/include/slub.h client/alloc.h base/size.h >python/core.h
	expect_check 1
	expect_output 'python/core.h may not use client/alloc.h'
	expect_output 'python/core.h may not use base/size.h'
	[[ $(wc -l <output) == 2 ]]
}

test_a_ring_within_a_folder_fails() {
	lay_out
	define shm/one.c one two
	define shm/two.c two three
	define shm/three.c three one
	expect_check 1
	expect_output '^a ring: .*shm/two.c uses three'
}

test_a_folder_may_have_40_files() {
	lay_out
	touch base/{1..39}.h
	expect_check 0
	touch base/40.h
	expect_check 1
	expect_output '^base has 41 files'
}

run_test_functions

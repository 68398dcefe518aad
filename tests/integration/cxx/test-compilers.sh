#!/usr/bin/env bash
# The C++ headers under gcc and clang at C++20, where the build has C++17; values that pass between
# programs of the two; and the manual's examples in C++. Boost is slow to compile, so each program
# here serves several of those ends.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"
# shellcheck source=tests/project/scripts/interface.sh
source "$SOURCE_DIR/tests/project/scripts/interface.sh"

# build COMPILER PROGRAM ARGUMENT...
build() {
	"$1" -std=c++20 -Wall -Wextra -Wconversion -Wold-style-cast -Wpedantic -Werror \
		-I "$SOURCE_DIR/client/include" "${@:3}" "$LIBSLUB" -Wl,-rpath,"${LIBSLUB%/*}" -o "$2"
}

# blocks guide|port [NUMBER]: the blocks of C++ in that part of docs/cxx.md, or only that one.
blocks() {
	awk -v wanted_part="$1" -v wanted="${2:-0}" '
		BEGIN { part = "guide" }
		/^## Porting/ { part = "port" }
		/^```/ { inside = /cpp/ && part == wanted_part && (++seen == wanted || !wanted); next }
		inside' "$SOURCE_DIR/docs/cxx.md"
}

# expect_refused READER NAME...: of the values that gcc's program has stored.
expect_refused() {
	./gcc put
	expect_status 0 "./$1"
	(($(wc -l <output) == 6))
	[[ $(awk '/refused/ { print $1 }' output | xargs) == "${*:2}" ]]
}

test_a_type_is_its_name_size_and_alignment_under_either_compiler() {
	local source=$SOURCE_DIR/tests/integration/cxx/types.cpp
	build g++ gcc "$source"
	build clang++ aligned "$source" -DALIGN=16 -fno-rtti
	build g++ longer "$source" -DLENGTH=24 -fno-rtti -std=c++17
	start_private_daemon --size 64M --hugepages off
	expect_refused gcc
	expect_refused aligned record record
	expect_refused longer record record
}

# Its first block has the includes, and the others are the body of one function.
test_the_guide_and_the_man_page() {
	{
		blocks guide 1
		echo 'static void guide() {'
		blocks guide | tail -n +"$(($(blocks guide 1 | wc -l) + 1))"
		echo '}'
		page_part "$SOURCE_DIR/docs/man/libslub++.7" EXAMPLES
		echo '[[maybe_unused]] static const bool guide_has_run = (guide(), true);'
	} >guide.cpp
	build g++ guide guide.cpp
	start_private_daemon --size 64M --hugepages off
	timeout 60 ./guide
	"$SLUBCTL" check
}

# Both programs must print what the page shows. The name of Boost's segment is made the test's own.
test_the_port_from_boost() {
	local name=slubd-test-$BASHPID program
	blocks port 1 | sed "s/\"words\"/\"$name\"/" >before.cpp
	blocks port 2 >after.cpp
	build clang++ before before.cpp
	build clang++ after after.cpp
	start_private_daemon --size 64M --hugepages off
	for program in before after; do
		{ "./$program" build <<<'to be or not to be' && "./$program" be; } >"$program.out" || true
	done
	rm -f "/dev/shm/$name"
	[[ $(<before.out) == $'2\n6' && $(<after.out) == $'2\n6' ]]

	# The example comes from the build's compiler, and has the same index.
	[[ $("$EXAMPLE" to) == $'to 1\nto 5' ]]
	"$EXAMPLE" <<<'let it be'
	[[ $(./after be) == 3 ]]
	"$SLUBCTL" check
}

run_test_functions

#!/usr/bin/env bash
# `meson install` into a temporary root, and a user's program built against that with pkg-config.
# shellcheck source=tests/scripts/cases.sh
source "$SOURCE_DIR/tests/scripts/cases.sh"

ROOT=$SCRATCH/root
quietly meson install -C "$MESON_BUILD_DIR" --no-rebuild --destdir "$ROOT" || exit
SLUBD=$(find "$ROOT" -type f -name slubd -perm -u+x)
SLUBCTL=$(find "$ROOT" -type f -name slubctl -perm -u+x)
PKG_CONFIG_PATH=$(find "$ROOT" -name slub.pc -printf %h)
export PKG_CONFIG_PATH

module() {
	pkg-config --define-variable=prefix="$ROOT$PREFIX" "$@" slub
}

# shellcheck disable=SC2046,SC2086 # the flags are lists of words
build_first() {
	cc -Wall -Wextra -Werror $SANITIZE "$SOURCE_DIR/examples/first.c" $(module --cflags) $1 -o first
}

run_first() {
	start_private_daemon --size 64M --hugepages off
	expect_status 0 ./first
	expect_output 'took "hello from process'
	stop_private_daemon
}

test_programs_and_module_have_one_version() {
	local version
	version=$(module --modversion)
	[[ $version && $("$SLUBD" --version) == *"$version"* && $("$SLUBCTL" --version) == *"$version"* ]]
}

test_first_links_with_the_shared_library() {
	build_first "$(module --libs)"
	expect_status 0 readelf -d first
	expect_output 'NEEDED.*libslub\.so'
	LD_LIBRARY_PATH=$(module --variable=libdir) run_first
}

test_first_links_with_the_static_library() {
	build_first "-Wl,-Bstatic $(module --static --libs) -Wl,-Bdynamic"
	[[ $(readelf -d first) != *libslub* ]]
	run_first
}

run_test_functions

#!/usr/bin/env bash
# `meson install` into a temporary root, and a user's program built against that with pkg-config.
# With the argument "projects", it is built with CMake and with meson instead, as the manual says.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"
# shellcheck source=tests/project/scripts/interface.sh
source "$SOURCE_DIR/tests/project/scripts/interface.sh"
# shellcheck source=tests/project/packages/manual.sh
source "$SOURCE_DIR/tests/project/packages/manual.sh"
# shellcheck source=tests/project/packages/source.sh
source "$SOURCE_DIR/tests/project/packages/source.sh"

ROOT=$SCRATCH/root
quietly meson install -C "$MESON_BUILD_DIR" --no-rebuild --destdir "$ROOT" || exit
SLUBD=$(find "$ROOT" -type f -name slubd -perm -u+x)
SLUBCTL=$(find "$ROOT" -type f -name slubctl -perm -u+x)
PKG_CONFIG_PATH=$(find "$ROOT" -name slub.pc -printf %h)
export PKG_CONFIG_PATH
unset LD_LIBRARY_PATH # meson points it at the build directory

module() {
	pkg-config --define-variable=prefix="$ROOT$PREFIX" "$@" slub
}

# shellcheck disable=SC2046,SC2086 # the flags are lists of words
build_first() {
	cc -Wall -Wextra -Werror $SANITIZE "$SOURCE_DIR/examples/first.c" $(module --cflags) $1 -o first
}

# The program starts the slubd that is installed with the shared library, or else the one on PATH.
run_first() {
	expect_status 0 env -u SLUBD ./first
	expect_output 'took "hello from process'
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
	PATH=${SLUBD%/*}:$PATH run_first
}

# The temporary root is not the prefix that the build was given.
test_the_daemon_finds_its_gateway_in_a_moved_tree() {
	expect_status 0 "$SLUBD" --config /dev/null --http 9470 --check-config
	cp -a "$ROOT" root
	find root -path '*/slubd/slub-gateway' -delete
	expect_status 2 "root${SLUBD#"$ROOT"}" --config /dev/null --http 9470 --check-config
	expect_output 'cannot find the gateway at .*/slubd/slub-gateway'
}

test_every_page_function_and_reference_is_installed() {
	local man page name section
	man=$(find "$ROOT" -type d -name man3 -printf %h)
	for page in "$SOURCE_DIR"/docs/man/*.[1-8]; do
		cmp "$page" "$man/man${page##*.}/${page##*/}"
	done
	public_functions >functions
	while read -r name; do
		grep -E "^\.Nm $name( |$)" "$man/man3/$name.3" || die "no page for $name"
	done <functions
	grep -hoP '\bXr \K\S*slub\S* \d' "$SOURCE_DIR"/docs/man/*.[1-8] | sort -u >references
	while read -r name section; do
		[[ -f $man/man$section/$name.$section ]] || die "there is no $name($section)"
	done <references
}

test_each_program_has_a_completion_under_its_name() {
	local dir name
	dir=$(find "$ROOT" -path '*/bash-completion/completions')
	for name in slubd slubctl; do
		bash -ec 'source "$1/$2"; complete -p "$2"' _ "$dir" "$name"
	done
}

test_the_sample_is_installed_where_the_unit_looks() {
	local config
	config=$(find "$ROOT" -name slubd.service -exec grep -oP 'SLUBD_CONFIG=\K.*' {} +)
	cmp "$SOURCE_DIR/systemd/slubd.conf" "$ROOT$config"
	[[ $(stat -c %a "$ROOT$config") == 644 ]]
}

test_an_operators_configuration_is_kept() {
	local config install=(meson install -C "$MESON_BUILD_DIR" --no-rebuild --destdir "$PWD/root")
	cp -a "$ROOT" root
	config=$(find root -path '*/etc/slubd/slubd.conf')
	echo 'size = 1G' >"$config"
	"${install[@]}"
	[[ $(<"$config") == 'size = 1G' ]]
	ln -sf not-mounted-yet "$config"
	"${install[@]}"
	[[ -L $config && ! -e $config ]]
}

# write_project TOOL FILE: the program includes a system header that has a namesake in client/.
write_project() {
	manual_block install 'Building a program' "$1" >"$2"
	{ echo '#include <error.h>' && cat "$SOURCE_DIR/examples/first.c"; } >program.c
}

build_with_cmake() {
	write_project cmake CMakeLists.txt
	# The installed module names the prefix, which is not where the temporary root has it.
	sed -i "s|^prefix=.*|prefix=$ROOT$PREFIX|" "$PKG_CONFIG_PATH/slub.pc"
	env -u PKG_CONFIG_PATH cmake -G Ninja -B build -DCMAKE_PREFIX_PATH="$ROOT$PREFIX" \
		-DCMAKE_C_FLAGS="-Werror $SANITIZE"
	cmake --build build
	ln -s build/shared first
	expect_status 0 ldd first
	expect_output "libslub.* => $ROOT/"
	run_first
}

build_as_subproject() {
	write_project meson meson.build
	mkdir subprojects
	commit_source origin
	printf '[wrap-git]\nurl = file://%s\nrevision = HEAD\n' "$PWD/origin" >subprojects/slubd.wrap
	hide_daemon_dependencies
	meson setup build --force-fallback-for=slubd --buildtype=plain --werror -Dc_std=gnu99
	ninja -C build
	[[ -z $(find build -type f -name 'slub[dc]*' -perm -u+x) ]]
	ln -s build/shared first
	expect_status 0 ldd build/shared
	expect_output 'libslub.* => .*/subprojects/slubd/'
	PATH=${SLUBD%/*}:$PATH run_first
}

if [[ ${1:-} == projects ]]; then
	run_case cmake_finds_the_installed_library build_with_cmake
	run_case meson_builds_it_as_a_subproject build_as_subproject
	finish_cases
else
	run_test_functions
fi

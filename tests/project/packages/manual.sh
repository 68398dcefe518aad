# shellcheck shell=bash
# Runs what the manual shows, with the words that it has there.

# manual_block PAGE HEADING LANGUAGE: the code blocks of that kind in a section; there must be one.
manual_block() {
	awk -v heading="$2" -v fence='```'"$3" '
		/^```/ { inside = $0 == fence; next }
		inside && section == heading { print; found = 1 }
		/^##+ / { section = $0; sub(/^#+ /, "", section) }
		END { exit !found }' "$SOURCE_DIR/docs/$1.md"
}

# manual_commands PAGE HEADING: for root, who needs no sudo.
manual_commands() {
	manual_block "$1" "$2" console | sed -n 's/\bsudo //g; s/^\$ //p'
}

# follow_manual PAGE HEADING
follow_manual() {
	local commands
	commands=$(manual_commands "$@")
	bash -exo pipefail -c "$commands"
}

# build_programs TOOL: leaves build/shared and build/static.
build_programs() {
	local section=(install 'Building a program')
	cp "$SOURCE_DIR/examples/first.c" program.c
	case $1 in
	pkg-config)
		follow_manual "${section[@]}"
		mkdir build
		mv shared static build
		;;
	cmake)
		manual_block "${section[@]}" cmake >CMakeLists.txt
		cmake -G Ninja -B build
		ninja -C build
		;;
	meson)
		manual_block "${section[@]}" meson >meson.build
		meson setup build --buildtype=plain
		ninja -C build
		;;
	esac
}

# run_programs LIBRARY_DIR_REGEX
run_programs() {
	local program
	expect_status 0 ldd build/shared
	expect_output "libslub\.so\.0 => $1/libslub"
	[[ $(ldd build/static) != *libslub* ]]
	for program in shared static; do
		expect_status 0 env -u SLUBD "build/$program"
		expect_output 'took "hello from process'
	done
}

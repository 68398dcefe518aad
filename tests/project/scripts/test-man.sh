#!/usr/bin/env bash
# The man pages, against the programs and the library that they describe. Under EXAMPLES, a page of
# the library has one whole C program, and a program's page has commands that start with "$ ".
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"
# shellcheck source=tests/project/scripts/interface.sh
source "$SOURCE_DIR/tests/project/scripts/interface.sh"

MAN=$SOURCE_DIR/docs/man

# compile ARGUMENT...
compile() {
	# shellcheck disable=SC2086 # SANITIZE is empty or one flag
	cc -Wall -Wextra -Werror $SANITIZE -I "$SOURCE_DIR/client/include" "$@"
}

# items PAGE MACRO: the first word of each list item that starts with that macro.
items() {
	grep -oP "^\.It $2 \K\S+" "$MAN/$1" | sort
}

# mandoc looks in the current directory for the pages that are referred to.
test_lint_is_clean() {
	local page name
	for page in "$MAN"/*.[1-8]; do
		grep -oP '^\.Nm \K\S+' "$page" | while read -r name; do
			ln -s "$page" "$name.${page##*.}"
		done
	done
	ln -s "$SOURCE_DIR/tools/slubd-certs.1" .
	mandoc -T lint "$MAN"/*.[1-8]
}

test_the_pages_name_exactly_the_public_functions() {
	diff <(public_functions) <(grep -hoP '^\.Nm \K\w+' "$MAN"/*.3 | sort)
}

test_each_synopsis_declares_its_functions_as_the_header_does() {
	local page
	for page in "$MAN"/*.3; do
		page_part "$page" SYNOPSIS >synopsis.c
		diff <(grep -oP '^\.Nm \K\w+' "$page" | sort) <(grep -oP 'slub_\w+(?=\()' synopsis.c | sort)
		compile -fsyntax-only synopsis.c
	done
}

test_each_page_of_the_library_has_errors_and_is_in_the_overview() {
	local page
	for page in "$MAN"/*.3; do
		grep -qx '.Sh ERRORS' "$page" || die "$page has no ERRORS"
		grep -qx ".It Xr $(basename "$page" .3) 3" "$MAN/libslub.7" || die "libslub.7 lacks $page"
	done
}

test_each_constant_and_error_of_the_header_is_described() {
	local name
	grep -oP '\b(SLUB_(?!H\b|API\b)[A-Z_]+|E[A-Z]{4,})\b' "$SOURCE_DIR/client/include/slub.h" | sort -u >names
	while read -r name; do
		grep -qw "$name" "$MAN"/*.[37] || die "no page has $name"
	done <names
}

test_the_manual_has_the_pages_that_are_pointed_to() {
	local path
	grep -hoP '^\.Pa \Kdocs/\S+' "$MAN"/*.[1-8] >paths
	while read -r path; do
		[[ -f $SOURCE_DIR/$path ]] || die "there is no $path"
	done <paths
}

test_slubd_has_exactly_the_options_of_its_help() {
	diff <(help_options "$SLUBD") <(items slubd.8 Fl | sed 's/^/-/')
}

test_slubctl_has_exactly_the_options_and_commands_of_its_help() {
	diff <(help_options "$SLUBCTL") <(items slubctl.1 Fl | sed 's/^/-/')
	diff <(help_commands) <(items slubctl.1 Cm)
}

# sample_keys SED_SCRIPT: the keys in that part of the sample configuration.
sample_keys() {
	sed -n "$1" "$SOURCE_DIR/systemd/slubd.conf" | grep -oP '^#\K[a-z-]+(?= =)' | sort
}

# slubd.conf(5) says that each option is a key, and names the exceptions.
test_the_options_and_the_configuration_have_exactly_the_keys_of_the_sample() {
	sed -n '/^except for$/,/^These keys/p' "$MAN/slubd.conf.5" | grep -oP ' \K-[a-z-]+' >exceptions
	diff <(sample_keys '1,/^#\[quota]/p') <(items slubd.8 Fl | grep -vxFf exceptions | cut -c2- | sort)
	diff <(sample_keys '/^#\[cache /,/^$/p') <(items slubd.conf.5 Ic)
}

test_example_of_the_configuration() {
	page_part "$MAN/slubd.conf.5" EXAMPLES >slubd.conf
	start_private_daemon --config slubd.conf
	expect_status 0 "$SLUBCTL" slabinfo
	expect_output '^request '
	stop_private_daemon
}

run_c_example() {
	page_part "$1" EXAMPLES >example.c
	compile example.c "$LIBSLUB" -Wl,-rpath,"${LIBSLUB%/*}" -o example
	start_private_daemon --size 64M --hugepages off
	timeout 30 ./example
	"$SLUBCTL" check
	stop_private_daemon
}

# run_commands PAGE: timeout leads a process group, which holds what they leave in the background.
run_commands() {
	page_part "$MAN/$1" EXAMPLES | grep -oP '^ +\$ \K.*' >commands
	PATH=${SLUBD%/*}:${SLUBCTL%/*}:$PATH timeout 30 bash -exo pipefail commands &
	local group=$! status=0
	wait "$group" || status=$?
	kill -- "-$group" 2>/dev/null || true
	return "$status"
}

test_example_of_slubd() {
	SLUB_SOCKET=$PWD/control run_commands slubd.8
}

test_example_of_slubctl() {
	start_private_daemon --size 64M --hugepages off
	run_commands slubctl.1
	stop_private_daemon
}

# tests/integration/cxx runs the example of libslub++(7).
for page in "$MAN"/*.3 "$MAN/libslub.7"; do
	run_case "example_of_${page##*/}" run_c_example "$page"
done
run_test_functions

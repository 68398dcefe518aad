#!/usr/bin/env bash
# What debian/ repeats from elsewhere in the project.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"

test_build_depends_are_the_build_packages() {
	# Debian takes the first three for granted.
	{
		printf '%s\n' dpkg-dev gcc libc6-dev
		sed -n '/^Build-Depends:/,/^[^ ]/p' "$SOURCE_DIR/debian/control" | grep -oP '^ \K[^ ,]+'
	} | sort >Build-Depends
	printf '%s\n' debhelper-compat dh-sequence-python3 python3-dev "${BUILD_PACKAGES[@]}" |
		sort >BUILD_PACKAGES
	diff -u Build-Depends BUILD_PACKAGES || die "debian/control and scripts/lib.sh disagree"
}

test_the_packages_have_the_projects_version() {
	[[ $(head -n 1 "$SOURCE_DIR/debian/changelog") == "slubd ($VERSION) "* ]]
	grep -x "Package: libslub${VERSION%%.*}" "$SOURCE_DIR/debian/control"
}

test_the_package_knows_the_heaps_format() {
	grep -x "FORMAT=$(grep -oP 'SHM_VERSION = \K[0-9]+' "$SOURCE_DIR/shm/limits.h")" \
		"$SOURCE_DIR/debian/slubd.postinst"
}

run_test_functions

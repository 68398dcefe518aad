#!/usr/bin/env bash
# install_packages, with stand-ins for the package tools so that the machine stays as it is.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"
unset SLUBD_SKIP_PACKAGES

# stand_in NAME SCRIPT
stand_in() {
	mkdir -p bin
	printf '#!/bin/sh\n%s\n' "$2" >"bin/$1"
	chmod +x "bin/$1"
}

# debian UID: a machine that has gcc, and no package index yet. "calls" records what is done to it.
debian() {
	stand_in id "echo $1"
	stand_in dpkg-query 'case "$*" in *" gcc") echo installed ;; *" jq") echo not-installed ;; esac'
	stand_in apt-get 'echo "$*" >>calls; case "$*" in *update) : >index ;; *) [ -f index ] ;; esac'
	ln -s "$(command -v env)" bin/env
}

install_here() (
	PATH=$PWD/bin install_packages "$@"
)

test_nothing_is_run_if_nothing_is_missing() {
	debian 0
	expect_status 0 install_here gcc
	[[ ! -e calls && ! -s output ]]
}

test_only_missing_packages_are_installed() {
	debian 0
	: >index
	expect_status 0 install_here jq gcc meson
	[[ $(<calls) == *'install -y --no-install-recommends jq meson' && $(wc -l <calls) == 1 ]]
}

test_an_absent_index_is_fetched() {
	debian 0
	expect_status 0 install_here meson
	[[ $(<calls) == *update*install*meson ]]
}

test_a_user_goes_through_sudo() {
	debian 1000
	stand_in sudo ': >asked; exec "$@"'
	expect_status 0 install_here meson
	[[ -e asked && $(<calls) == *meson ]]
}

test_a_user_without_sudo_is_told_what_to_install() {
	debian 1000
	expect_status 1 install_here gcc meson
	expect_output 'no sudo; as root, run: apt-get install meson$'
	[[ ! -e calls ]]
}

test_a_failed_installation_shows_the_cause() {
	debian 0
	stand_in apt-get 'echo "E: disk full"; exit 100'
	expect_status 1 install_here meson
	expect_output 'E: disk full'
	expect_output 'could not install'
}

test_another_system_is_told_what_it_lacks() {
	stand_in ninja :
	stand_in pkg-config '[ "$*" = "--exists json-c" ]'
	expect_status 1 install_here ninja-build meson libjson-c-dev liburing-dev
	expect_output 'Debian packages: meson liburing-dev '
	SLUBD_SKIP_PACKAGES=1 expect_status 0 install_here meson
}

run_test_functions

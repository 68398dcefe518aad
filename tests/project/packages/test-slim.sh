#!/usr/bin/env bash
# A daemon without the gateway, libdw and libsystemd, built where those libraries cannot be found.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"

mkdir "$SCRATCH/modules"
for module in libprotobuf-c libevent_core liburing json-c ncursesw openssl libssl libcrypto; do
	cp "$(pkg-config --variable=pcfiledir "$module")/$module.pc" "$SCRATCH/modules"
done
PKG_CONFIG_LIBDIR=$SCRATCH/modules PKG_CONFIG_PATH='' CMAKE=false quietly meson setup \
	"$SCRATCH/build" "$SOURCE_DIR" --buildtype=plain --werror -Dgateway=false -Dlibdw=false \
	-Dsystemd=false || exit
quietly ninja -C "$SCRATCH/build" daemon/slubd || exit
SLUBD=$SCRATCH/build/daemon/slubd

test_it_links_none_of_them() {
	ldd "$SLUBD" >output
	expect_output libevent_core
	expect_status 1 grep -E 'lib(dw|elf|systemd|ssl|crypto|seccomp|event_extra)' <(ldd "$SLUBD")
}

test_a_stack_has_modules_and_offsets() {
	start_private_daemon --size 64M --hugepages off --debug FU
	"$BUG" || true
	expect_status 0 "$SLUBCTL" errors
	expect_output "${BUG##*/}\+0x"
	stop_private_daemon
}

# shellcheck disable=SC2016 # the inner shell expands it
test_it_says_what_it_lacks() {
	expect_status 2 "$SLUBD" --socket control --http :0
	expect_output 'built without the gateway'
	expect_status 1 sh -c 'LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" --socket control' "$SLUBD"
	expect_output 'built without libsystemd'
}

run_test_functions

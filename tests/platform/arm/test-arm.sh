#!/usr/bin/env bash
# Cross-builds the project at -Werror, and runs it on Debian's arm64 kernel (inside.sh).
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"
# shellcheck source=tests/platform/arm/cross.sh
source "$SOURCE_DIR/tests/platform/arm/cross.sh"
unset CC CXX CFLAGS CXXFLAGS LDFLAGS

BUILD_ROOT=$SCRATCH/build GUEST=$SCRATCH/guest CONSOLE=$SCRATCH/console

# build_for_guest COMPILER TARGET...: puts the targets, and libslub, in /COMPILER of the guest.
build_for_guest() {
	local compiler=$1
	shift
	cross_configure "arm64-$compiler" arm64 "$compiler" -Dtests=true \
		-Dc_args=-mbranch-protection=standard
	compile_build "arm64-$compiler" "$@"
	mkdir -p "$GUEST/$compiler"
	(cd "$BUILD_ROOT/arm64-$compiler" &&
		cp -L --parents -t "$GUEST/$compiler" client/libslub.so.0 "$@")
}

guest_run() {
	local root
	root=$(cross_root arm64)
	(cd "$root" && cp -a --parents -t "$GUEST" lib/ld-linux-aarch64.so.1 \
		{,usr/}lib/aarch64-linux-gnu/*.so.* usr/lib/aarch64-linux-gnu/lib{dw,elf}-*.so)
	cp "$SOURCE_DIR/tests/platform/arm/inside.sh" "$GUEST"
	TIMEOUT=900 "$SOURCE_DIR/tests/rigs/arm-guest" "$GUEST" sh /inside.sh | tee "$CONSOLE"
}

# part_passed NAME REGEX: that part of inside.sh succeeded, skipped nothing, and printed a match.
part_passed() {
	awk -v name="$1" '$1 == "===" {inside = $2 == name} inside' "$CONSOLE" | tee output
	expect_output '^status 0 '
	expect_output "$2"
	if grep -q SKIPPED output; then
		die "a test was skipped"
	fi
}

ppc64el_builds() {
	cross_configure ppc64el ppc64el gcc -Doptimization=0
	compile_build ppc64el
	powerpc64le-linux-gnu-readelf -hS "$BUILD_ROOT/ppc64el/client/libslub.so" >output
	expect_output 'Machine: +PowerPC64'
	if grep -q __rseq_cs output; then
		die "libslub has sequences for an architecture that should take the direct path"
	fi
}

run_case "gcc builds for arm64" build_for_guest gcc daemon/slubd ctl/slubctl \
	tests/{platform/arm/test-sequences,unit/test-cpu-list,unit/test-slab} \
	tests/fault/{soak/slub-soak,crash/test-client,crash/test-batches} tests/integration/api/test-bulk
run_case "clang builds for arm64" build_for_guest clang \
	tests/{platform/arm/test-sequences,integration/channels/test-channel,fault/crash/test-{client,batches}}
run_case "the arm64 guest runs" guest_run
run_case "the guest is aarch64" part_passed machine '^aarch64$'
for part in sequences batches cpu-list slab bulk clang-{sequences,batches,channel,crash}; do
	run_case "$part on arm64" part_passed "$part" 'PASSED +\] [1-9]'
done
# These stop a real client at each instruction of the sequence, so they show that it is in use.
for call in alloc free; do
	run_case "slub_$call commits a sequence on arm64, and survives a kill anywhere in it" \
		part_passed "crash-$call" ' [1-9][0-9]+ in sequences, 1 before a commit'
done
run_case "clients and the daemon are killed on arm64" part_passed soak \
	'^ok: 0 objects with two owners, 0 bytes lost'
run_case "gcc builds for ppc64el, with the direct path" ppc64el_builds
finish_cases

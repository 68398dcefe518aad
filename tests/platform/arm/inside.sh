#!/bin/sh
# Runs in the arm64 guest, for test-arm.sh. Each part's output follows a line with its name.
cd /gcc || exit
export SLUBD=/gcc/daemon/slubd SLUBCTL=/gcc/ctl/slubctl

# part NAME COMMAND...
part() {
	echo "=== $1"
	shift
	started=$(date +%s)
	"$@"
	echo "status $? after $(($(date +%s) - started)) s"
}

part machine uname -m
part sequences tests/platform/arm/test-sequences
part batches tests/fault/crash/test-batches
part cpu-list tests/unit/test-cpu-list
part slab tests/unit/test-slab
part crash-alloc tests/fault/crash/test-client alloc
part crash-free tests/fault/crash/test-client free
part bulk tests/integration/api/test-bulk "*constructor*"
part soak tests/fault/soak/slub-soak --client-kills 200 --daemon-kills 5
part clang-sequences /clang/tests/platform/arm/test-sequences
part clang-batches /clang/tests/fault/crash/test-batches "*abort*"
part clang-channel /clang/tests/integration/channels/test-channel 'test_capacity*'
part clang-crash /clang/tests/fault/crash/test-client alloc

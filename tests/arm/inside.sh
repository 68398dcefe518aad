#!/bin/sh
# Runs in the arm64 guest, for test-arm.sh. Each part's output follows a line with its name.
cd /gcc || exit
export SLUBD=/gcc/daemon/slubd SLUBCTL=/gcc/client/ctl/slubctl

# part NAME COMMAND...
part() {
	echo "=== $1"
	shift
	started=$(date +%s)
	"$@"
	echo "status $? after $(($(date +%s) - started)) s"
}

part machine uname -m
part sequences tests/arm/test-sequences
part cpu-list tests/unit/test-cpu-list
part slab tests/unit/test-slab
part crash-alloc tests/crash/test-client alloc
part crash-free tests/crash/test-client free
part soak tests/soak/slub-soak --client-kills 200 --daemon-kills 5
part clang-sequences /clang/tests/arm/test-sequences
part clang-channel /clang/tests/channels/test-channel 'test_capacity*'
part clang-crash /clang/tests/crash/test-client alloc

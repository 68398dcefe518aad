#!/usr/bin/env bash
# The probes and the bpftrace scripts. Where bpftrace may not run, they are tested in a guest.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"

# A tracer acts on every user of a file, so the client gets a library of its own.
LIBRARY=$SCRATCH/$(objdump -p "$LIBSLUB" | awk '$1 == "SONAME" { print $2 }')
cp "$LIBSLUB" "$LIBRARY"
cp "$SLUBD" "$SLUBCTL" "$SCENE" "$SCRATCH"
SLUBD=$SCRATCH/slubd SLUBCTL=$SCRATCH/slubctl SCENE=$SCRATCH/scene
export LD_LIBRARY_PATH=$SCRATCH

if [[ ${1:-} != --in-guest ]] && { [[ ${1:-} == --use-guest ]] ||
	! timeout 60 bpftrace -e 'BEGIN { exit(); }' &>/dev/null; }; then
	echo "# bpftrace runs in a guest"
	(cd "$SOURCE_DIR" && cp -r --parents scripts/lib.sh tests/project/scripts/cases.sh \
		tests/integration/checkers/test-probes.sh tools "$SCRATCH")
	TIMEOUT=880 "$SOURCE_DIR/tests/rigs/numa-guest" "$SCRATCH" env SOURCE_DIR="$SCRATCH" \
		LIBSLUB="$LIBRARY" SLUBD="$SLUBD" SLUBCTL="$SLUBCTL" SCENE="$SCENE" \
		bash tests/integration/checkers/test-probes.sh --in-guest
	exit
fi

# trace OUTPUT ARGUMENT...: what BEGIN prints shows once every probe is attached.
trace() {
	setpriv --pdeathsig TERM bpftrace -B none "${@:2}" >"$1" 3>&- &
	tracers+=($!)
	# It can take minutes to start in the guest.
	until grep -q ^Tracing "$1"; do
		kill -0 $!
		sleep 0.1
	done
}

# cache NAME FIELD
cache() {
	jq ".caches[] | select(.name == \"$1\") | .$2" caches
}

# total FIELD PATTERN: the sum of FIELD=N over the daemon's lines that match.
total() {
	grep -E "$2" daemon | grep -oP "\b$1=\K[0-9]+" | awk '{ sum += $1 } END { print sum }'
}

has_reclaimed() {
	[[ $(total objects "$1") == "$2" ]]
}

# scene_trace [DAEMON_OPTION...]
scene_trace() {
	local tracers=() client owner jobs shape
	start_private_daemon --size 64M --hugepages off "$@"
	mkfifo start
	"$SCENE" events <start >expected &
	client=$!
	exec 3>start
	wait_until grep -q connected expected
	trace events -e "BEGIN { printf(\"Tracing\\n\"); }
		usdt:$LIBRARY:libslub:alloc { printf(\"expect alloc %lu\\n\", arg0); }
		usdt:$LIBRARY:libslub:free { printf(\"expect free %lu\\n\", arg0); }
		usdt:$SLUBD:slubd:reclaim /arg2 == 7/ { exit(); }"
	trace daemon -p "$DAEMON_PID" "$SOURCE_DIR/tools/slubd.bt"
	trace output -p "$client" "$SOURCE_DIR/tools/libslub.bt"
	exec 3>&-
	wait "$client"
	"$SLUBCTL" check
	"$SLUBCTL" --json slabinfo >caches
	jobs=$(cache jobs index) owner=$(sed -n 's/^child=//p' expected)
	wait_until has_reclaimed " reclaim cache=$jobs " 10
	# Each tracer ends by itself, since bpftrace can miss a signal.
	stop_private_daemon
	wait "${tracers[@]}"
	cat output daemon

	diff <(grep ^expect expected | sort) <(grep ^expect events | sort)
	has_reclaimed " reclaim cache=$jobs owner=$owner " 7
	(($(grep -c " grow cache=$jobs " daemon) == $(cache jobs growths)))
	shape="objects=$(cache jobs objects_per_slab) pages=$(cache jobs pages_per_slab)"
	grep -q " grow cache=$jobs $shape$" daemon
	grep -q " grow cache=$(cache kmalloc-large index) objects=1 pages=25[6-8]$" daemon
	# The child makes 7 of the allocations and 1 of the frees.
	expect_output "^@allocations: $(($(grep -c 'expect alloc' expected) - 7))$"
	expect_output "^@frees: $(($(grep -c 'expect free' expected) - 1))$"
	expect_output '^@lifetime_us:'
}

test_every_path_fires_once() {
	scene_trace
	expect_output "^@refills_by_cache\[$(cache jobs index)\]: 1$"
	local objects
	objects=$(sed -n "s/^@refilled_objects_by_cache\[$(cache jobs index)\]: //p" output)
	((objects > 1 && objects <= $(cache jobs objects_per_slab)))
}

test_debugged_caches_too() {
	scene_trace --debug FZPU
	grep -q ' reclaim .* owner=0 objects=1$' daemon
}

run_test_functions

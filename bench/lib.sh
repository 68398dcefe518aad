# shellcheck shell=bash
# What the benchmark's scripts share: building the drivers, comparing them, and the file of results.
# A driver is an allocator's name, messages-TRANSPORT, requests-TRANSPORT or maps-STORE.
# The caller sets RESULTS.

export LC_ALL=C
# shellcheck source=scripts/lib.sh
source "$(dirname -- "${BASH_SOURCE[0]}")/../scripts/lib.sh"

BIN=$BUILD_ROOT/bench/bench
STEP_TIMEOUT=300 # seconds
declare -A PEER_PACKAGES=(
	[mempool]=libdpdk-dev [rte_malloc]=libdpdk-dev [messages-dpdk]=libdpdk-dev
	[boost]='g++ libboost-dev' [messages-iceoryx2]=libclang-dev [requests-zeromq]=libzmq3-dev
	[maps-boost]='g++ libboost-dev' [maps-lmdb]=liblmdb-dev [maps-memcached]=memcached
	[tcmalloc]=libgoogle-perftools-dev [mimalloc]=libmimalloc-dev [jemalloc]=libjemalloc-dev)
# The reason, for each driver that cannot be had.
declare -A MISSING=()

driver_path() {
	case $1 in
	maps-* | messages-* | requests-*) printf '%s\n' "$BIN/${1%%-*}/$1" ;;
	*) printf '%s\n' "$BIN/bench-$1" ;;
	esac
}

# driver_command DRIVER WORKLOAD: prints the command as bench-compare takes it.
driver_command() {
	printf '%q %q\n' "$(driver_path "$1")" "$2"
}

build_iceoryx2() {
	local manifest=$SOURCE_DIR/bench/messages/iceoryx2/Cargo.toml
	[[ -d $BUILD_ROOT/iceoryx2 ]] || note "Building iceoryx2, which takes some minutes"
	quietly cargo build --release --locked --manifest-path "$manifest" \
		--target-dir "$BUILD_ROOT/iceoryx2" || MISSING[messages-iceoryx2]='cargo could not build it'
}

# build_drivers DRIVER...: without apt, a peer that is not installed goes into MISSING.
build_drivers() {
	local driver path known more packages=("${BUILD_PACKAGES[@]}")
	local targets=(daemon/slubd ctl/slubctl bench/bench-compare bench/recorder.so)
	has_command cargo || MISSING[messages-iceoryx2]='it needs cargo'
	for driver; do
		read -ra more <<<"${PEER_PACKAGES[$driver]:-}"
		[[ ${MISSING[$driver]:-} ]] || ! has_apt || packages+=("${more[@]}")
	done
	install_packages "${packages[@]}"

	note "Building in $BUILD_ROOT/bench"
	configure_build bench --buildtype=release -Ddebug=true -Dbench=true
	known=$(meson introspect --targets "$BUILD_ROOT/bench")
	for driver; do
		path=$(driver_path "$driver")
		if [[ $known == *"\"${path##*/}\""* ]]; then
			targets+=("${path#"$BUILD_ROOT/bench/"}")
		else
			MISSING[$driver]="it needs ${PEER_PACKAGES[$driver]}"
		fi
	done
	compile_build bench "${targets[@]}"
	[[ " $* " != *' messages-iceoryx2 '* || ${MISSING[messages-iceoryx2]:-} ]] || build_iceoryx2
}

# compare LABEL NAME COMMAND [NAME COMMAND]...: the ratios are the first one's time over each other's.
compare() {
	timeout --foreground "$STEP_TIMEOUT" "$BIN/bench-compare" "$@" >>"$RESULTS"
}

# record FIELD...: adds a line to the results.
record() {
	local IFS=$'\t'
	printf '%s\n' "$*" >>"$RESULTS"
}

busy_percent() {
	{ head -n 1 /proc/stat && sleep 0.3 && head -n 1 /proc/stat; } | awk '
		{ idle = $5 + $6 - idle; all = $2 + $3 + $4 + $5 + $6 + $7 + $8 + $9 - all }
		END { printf "%.0f", all ? 100 * (1 - idle / all) : 0 }'
}

# Starts the results afresh, with the setting.
results_begin() {
	local model commit busy
	: >"$RESULTS"
	busy=$(busy_percent)
	((busy < 20)) || note "The machine is $busy% busy already, so the figures will be unreliable."
	model=$(lscpu | sed -n 's/^Model name: *//p' | head -n 1)
	commit=$(git -C "$SOURCE_DIR" describe --always --dirty 2>/dev/null) || commit='(no commit)'
	record note "Machine: ${model:-$(uname -m)}, 2 of $(nproc --all) CPUs, Linux $(uname -r | cut -d. -f1,2); \
$busy% busy before the run."
	record note "Build: slubd $commit, $("${CC:-cc}" --version | head -n 1), -O3."
}

# render PROGRAM FILE [AWK_OPTION...]
render() {
	awk -f "$SOURCE_DIR/bench/results.awk" -f "$SOURCE_DIR/bench/$1.awk" "${@:3}" <"$2"
}

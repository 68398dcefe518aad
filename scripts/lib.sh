# shellcheck shell=bash
# What the scripts share: the package lists, their installation, meson builds and a private daemon.
#
#   SLUBD_BUILD_DIR        holds the build directories; build/ in the checkout unless set
#   SLUBD_SKIP_PACKAGES=1  neither checks nor installs packages

SOURCE_DIR=$(CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.." && pwd -P)
BUILD_ROOT=$(realpath -m -- "${SLUBD_BUILD_DIR:-$SOURCE_DIR/build}")
DAEMON_PID='' DAEMON_DIR=''

# Debian's names. Each list after the first comes on top of BUILD_PACKAGES.
# shellcheck disable=SC2034 # for the scripts that source this file
{
	# Without dpkg-dev, meson installs to lib64, where Debian looks for no library.
	BUILD_PACKAGES=(meson ninja-build pkg-config gcc libc6-dev libevent-dev libprotobuf-c-dev
		protobuf-c-compiler liburing-dev libjson-c-dev libsystemd-dev libssl-dev
		libncurses-dev libdw-dev libseccomp-dev libxxhash-dev systemtap-sdt-dev valgrind dpkg-dev)
	TEST_PACKAGES=(libcmocka-dev g++ binutils procps jq mandoc openssl curl python3
		python3-dev python3-pytest python3-numpy gunicorn)
	TEST_ALL_PACKAGES=(clang lld clang-format clang-tidy libclang-rt-dev shellcheck spin libboost-dev
		qemu-system-x86 busybox-static cpio kmod cmake git systemd tmux flake8 mypy chromium
		chromium-driver python3-selenium libnss3-tools python3-protobuf protobuf-compiler
		debhelper dh-python lintian python3-mesonpy python3-pip
		abigail-tools build-essential qemu-system-arm gcc-aarch64-linux-gnu g++-aarch64-linux-gnu
		libc6-dev-arm64-cross gcc-powerpc64le-linux-gnu libc6-dev-ppc64el-cross
		gdb bpftrace e2fsprogs mount)
}

note() {
	printf '%s\n' "$*" >&2
}

die() {
	note "${0##*/}: $*"
	exit 1
}

has_command() {
	command -v -- "$1" >/dev/null
}

has_apt() {
	has_command dpkg-query && has_command apt-get
}

has_package() {
	if has_apt; then
		[[ $(dpkg-query -W -f '${db:Status-Status}\n' -- "$1" 2>/dev/null) =~ (^|$'\n')installed ]]
	else
		has_files_of "$1"
	fi
}

# has_files_of PACKAGE: looks for something that Debian's package would bring.
has_files_of() {
	case $1 in
	dpkg-dev) ;;
	ninja-build) has_command ninja ;;
	protobuf-c-compiler) has_command protoc-c || { has_command protoc && has_command protoc-gen-c; } ;;
	protobuf-compiler) has_command protoc ;;
	chromium-driver) has_command chromedriver ;;
	libnss3-tools) has_command certutil ;;
	python3-protobuf) /usr/bin/python3 -c 'import google.protobuf' 2>/dev/null ;;
	python3-dev) pkg-config --exists python3 2>/dev/null ;;
	python3-venv) /usr/bin/python3 -c 'import ensurepip' 2>/dev/null ;;
	python3-*) /usr/bin/python3 -c "import ${1#python3-}" 2>/dev/null ;;
	systemtap-sdt-dev) gcc -E -include sys/sdt.h -x c /dev/null &>/dev/null ;;
	lld) has_command ld.lld ;;
	binutils) has_command nm ;;
	procps) has_command ps ;;
	libclang-rt-dev) has_command clang ;;
	libc6-dev) ${CC:-cc} -E -include stdio.h -x c /dev/null &>/dev/null ;;
	libboost-dev) g++ -E -include boost/version.hpp -x c++ /dev/null &>/dev/null ;;
	lib*-dev)
		local module=${1%-dev}
		pkg-config --exists "$module" 2>/dev/null || pkg-config --exists "${module#lib}" 2>/dev/null
		;;
	*) has_command "$1" ;;
	esac
}

# install_packages NAME...: installs those that are missing, or names them and exits.
install_packages() {
	[[ ${SLUBD_SKIP_PACKAGES:-} != 1 ]] || return 0
	local package missing=()
	for package; do
		has_package "$package" || missing+=("$package")
	done
	((${#missing[@]})) || return 0

	has_apt || die "install your system's equivalents of these Debian packages: ${missing[*]}" \
		"(if you have them, set SLUBD_SKIP_PACKAGES=1)"
	local remedy="as root, run: apt-get install ${missing[*]}"
	local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
	if (($(id -u) != 0)); then
		has_command sudo || die "packages are missing, and there is no sudo; $remedy"
		apt=(sudo "${apt[@]}")
	fi

	note "Installing ${missing[*]}"
	local install=("${apt[@]}" install -y --no-install-recommends "${missing[@]}")
	# The first try fails if the package index is absent or stale. One unreachable source fails
	# the update, though the others may be enough.
	quietly "${install[@]}" 2>/dev/null || {
		quietly "${apt[@]}" update || true
		quietly "${install[@]}"
	} || die "could not install the missing packages; $remedy"
}

# quietly COMMAND...: shows the output only if the command fails.
quietly() {
	local output
	output=$("$@" 2>&1 </dev/null) && return
	note "$output"
	return 1
}

# configure_build NAME [MESON_OPTION...]: sets up $BUILD_ROOT/NAME, afresh if the options, the
# compilers or the checkout's place have changed.
configure_build() {
	local dir=$BUILD_ROOT/$1
	shift
	local stamp=$dir/configured-with wanted="$SOURCE_DIR ${CC:-} ${CXX:-} $*"
	if [[ -f $dir/build.ninja && -f $stamp && $(<"$stamp") == "$wanted" ]]; then
		# A package that came since may be an optional dependency.
		[[ /var/lib/dpkg/status -nt $stamp ]] || return 0
		quietly meson setup --reconfigure "$dir" "$SOURCE_DIR" && touch -- "$stamp"
		return
	fi
	if ! mkdir -p -- "$dir" 2>/dev/null || [[ ! -w $dir ]]; then
		die "cannot write to $dir; name another place in SLUBD_BUILD_DIR"
	fi
	if [[ -d $dir/meson-private ]]; then
		rm -rf -- "$dir"
	fi
	quietly meson setup "$dir" "$SOURCE_DIR" "$@" && printf '%s\n' "$wanted" >"$stamp"
}

# compile_build NAME [TARGET...]: a target is a path below $BUILD_ROOT/NAME; none means all.
compile_build() {
	local dir=$BUILD_ROOT/$1
	shift
	quietly ninja --quiet -k 0 -C "$dir" "$@"
}

# built_program NAME PROGRAM: prints the path of an executable in $BUILD_ROOT/NAME.
built_program() {
	local path
	path=$(find "$BUILD_ROOT/$1" -type f -name "$2" -perm -u+x -print -quit)
	[[ $path ]] || die "$2 was not built in $BUILD_ROOT/$1"
	printf '%s\n' "$path"
}

# make_private_dir: prints a new temporary directory whose path leaves room for a socket's name.
make_private_dir() {
	local parent=${TMPDIR:-/tmp}
	[[ $parent == /* && ${#parent} -le 60 ]] || parent=/tmp
	mktemp -d "$parent/slubd.XXXXXX"
}

# start_private_daemon [OPTION...]: starts $SLUBD in a directory of its own and waits until
# $SLUBCTL gets an answer. Sets DAEMON_PID and DAEMON_LOG, and exports SLUB_SOCKET.
# Call stop_private_daemon from an EXIT trap.
start_private_daemon() {
	DAEMON_DIR=$(make_private_dir) || return
	DAEMON_LOG=$DAEMON_DIR/log
	export SLUB_SOCKET=$DAEMON_DIR/control
	# Out of Ctrl-C's reach, since bash can lose the status of a child that ends just as a trap
	# fires. It still ends with this shell, even after a SIGKILL.
	setsid setpriv --pdeathsig TERM "$SLUBD" --socket "$SLUB_SOCKET" "$@" &>"$DAEMON_LOG" &
	DAEMON_PID=$!
	local deadline=$((SECONDS + 30))
	until "$SLUBCTL" buddyinfo &>/dev/null; do
		if ! kill -0 "$DAEMON_PID" 2>/dev/null || ((SECONDS > deadline)); then
			note "slubd did not start: $(<"$DAEMON_LOG")"
			return 1
		fi
		sleep 0.01
	done
}

# stop_private_daemon: fails, and shows the log, if the daemon did not end cleanly.
stop_private_daemon() {
	local status=0
	if [[ $DAEMON_PID ]]; then
		kill "$DAEMON_PID" 2>/dev/null || true
		wait "$DAEMON_PID" || status=$?
		((status == 0)) || note "slubd ended with status $status: $(<"$DAEMON_LOG")"
	fi
	[[ -z $DAEMON_DIR ]] || rm -rf -- "$DAEMON_DIR"
	DAEMON_PID='' DAEMON_DIR=''
	return "$status"
}

#!/usr/bin/env bash
# Builds the wheel from an sdist with Debian's own tools, and runs it on a root with only Python.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"
# shellcheck source=tests/project/packages/source.sh
source "$SOURCE_DIR/tests/project/packages/source.sh"
# shellcheck source=tests/project/packages/manual.sh
source "$SOURCE_DIR/tests/project/packages/manual.sh"

if ((EUID != 0)) || ! has_apt || ! /usr/bin/python3 -c 'import mesonpy, pip' 2>/dev/null; then
	echo "1..0 # SKIP needs root, apt, python3-mesonpy and python3-pip"
	exit
fi
unset LD_LIBRARY_PATH MALLOC_PERTURB_ SLUB_SOCKET
export PIP_NO_INDEX=1 PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1

SDIST=$SCRATCH/slubd-$VERSION.tar.gz ROOT=$SCRATCH/root
PACKAGE=$ROOT$(/usr/bin/python3 -c 'import sysconfig; print(sysconfig.get_path("platlib"))')/slub

# The other tests have shown that an optimised build works.
build_wheel() {
	CFLAGS=-O0 /usr/bin/python3 -m pip wheel --no-build-isolation --wheel-dir "$SCRATCH" "$SDIST"
}

# Debian 12's meson-python is older than pyproject.toml asks. It takes the wheel's tag from the
# module's name, in place of the key limited-api, and needs every list of arguments to be given.
build_sdist() (
	commit_source "$SCRATCH/source"
	cd "$SCRATCH/source" || exit
	sed -i -e '/^limited-api = true$/d' -e 's/^setup = /dist = []\ncompile = []\ninstall = []\n&/' \
		pyproject.toml
	/usr/bin/python3 -c 'import mesonpy, sys; mesonpy.build_sdist(sys.argv[1])' "$SCRATCH"
)

make_root() {
	local unpacked
	unpacked=$("$SOURCE_DIR/tests/rigs/foreign-root" "$(dpkg --print-architecture)" python3) &&
		cp -a "$unpacked" "$ROOT" &&
		mkdir -p "$ROOT"/{dev,proc} && mkdir -m 1777 "$ROOT"/{dev/shm,tmp} &&
		cp -a /dev/{null,urandom} "$ROOT/dev" &&
		cp "$SOURCE_DIR/tests/project/packages/use-slub.py" "$ROOT" &&
		/usr/bin/python3 -m pip install --root "$ROOT" --ignore-installed "$SCRATCH"/*.whl
}

# in_root COMMAND...: as a user without privileges. Whatever it leaves running ends with it.
in_root() {
	unshare --pid --kill-child --mount-proc --root "$ROOT" --setuid 65534 --setgid 65534 \
		-- /usr/bin/python3 -c 'import os, subprocess, sys
os.environ.clear()
os.environ["PATH"] = "/usr/local/bin:/usr/bin"
sys.exit(subprocess.call(sys.argv[1:]))' "$@"
}

quietly build_sdist && quietly build_wheel && quietly make_root || exit

test_it_is_for_the_stable_abi_and_has_the_whole_package() {
	local file
	ls "$SCRATCH/slubd-$VERSION"-cp311-abi3-linux_*.whl
	for file in "$SOURCE_DIR"/python/slub/{*.py,*.pyi,py.typed}; do
		cmp "$file" "$PACKAGE/${file##*/}"
	done
	grep -i copyright "$PACKAGE/licenses/libprotobuf-c.txt"
	[[ $(nm -D --defined-only --format=just-symbols "$PACKAGE/_core.abi3.so") == PyInit__core ]]
	expect_status 0 readelf -d "$PACKAGE/_core.abi3.so"
	expect_output NODELETE
}

test_it_starts_a_heap_on_a_root_with_only_python() {
	[[ -z $(find "$ROOT" -name 'libprotobuf-c.so*' -o -name 'libevent*.so*' -o -name numpy) ]]
	expect_status 0 in_root python3 /use-slub.py
	expect_output '^libslub: inside$'
}

test_both_commands_work_there() {
	expect_status 0 in_root python3 -c 'import subprocess, time
socket = ["--socket", "/tmp/control"]
daemon = subprocess.Popen(["slubd", *socket, "--size", "64M", "--hugepages", "off"])
while subprocess.call(["slubctl", *socket, "meminfo"]) and daemon.poll() is None:
    time.sleep(0.01)
daemon.terminate()
assert daemon.wait() == 0'
	expect_output '^HeapTotal: +65536 kB'
	expect_status 2 in_root slubd --socket /tmp/control --http :0
	expect_output 'built without the gateway'
}

test_the_commands_hide_no_full_installation_of_their_version() {
	local check=(slubd --config /dev/null --http 9470 --check-config)
	export PYTHONPATH=${PACKAGE%/*}
	PATH=$ROOT/usr/local/bin:${SLUBD%/*}:$PATH expect_status 0 "${check[@]}"

	echo 'int main(void) { return !__builtin_puts("slubd 0.1.0"); }' | cc -x c - -o slubd
	PATH=$ROOT/usr/local/bin:$PWD:/usr/bin expect_status 2 "${check[@]}"
	expect_output 'built without the gateway'
}

test_a_build_names_every_missing_package_at_once() {
	hide_daemon_dependencies
	CC=no-compiler expect_status 1 build_wheel
	expect_output 'sudo apt install gcc libc6-dev libevent-dev liburing-dev libjson-c-dev libssl-dev libncurses-dev libxxhash-dev$'
}

test_the_manual_lists_what_a_bare_machine_lacks() {
	mkdir bin
	ln -s /usr/bin/{bash,dirname,realpath} bin
	expect_status 0 env PATH="$PWD/bin" "$SOURCE_DIR/scripts/missing-wheel-packages" "$ROOT/usr/bin/python3"
	manual_commands install Python | grep -xF "apt install $(<output)"
}

run_test_functions

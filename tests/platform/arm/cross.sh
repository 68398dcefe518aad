# shellcheck shell=bash
# Building the project for another of Debian's architectures. Needs scripts/lib.sh.

# cross_root ARCHITECTURE: prints a sysroot with the libraries that the product and its tests use.
# No emulated test uses the network, so the gateway is left out.
cross_root() {
	local package libraries=()
	for package in "${BUILD_PACKAGES[@]}" "${TEST_PACKAGES[@]}"; do
		[[ $package != *-dev || $package =~ ^(dpkg|libseccomp)-dev$ ]] || libraries+=("$package")
	done
	"$SOURCE_DIR/tests/rigs/foreign-root" "$1" "${libraries[@]}"
}

# cross_configure NAME ARCHITECTURE gcc|clang [MESON_OPTION...]: as configure_build.
cross_configure() {
	local name=$1 architecture=$2 compiler=$3 root triplet family
	shift 3
	root=$(cross_root "$architecture")
	case $architecture in
	arm64) triplet=aarch64-linux-gnu family=aarch64 ;;
	ppc64el) triplet=powerpc64le-linux-gnu family=ppc64 ;;
	esac
	local c="'$triplet-gcc'"
	[[ $compiler == gcc ]] || c="'clang', '--target=$triplet'"

	local file=$BUILD_ROOT/$name.ini
	mkdir -p -- "$BUILD_ROOT"
	cat >"$file" <<-END
		[binaries]
		c = [$c, '--sysroot=$root']
		cpp = ['$triplet-g++', '--sysroot=$root']
		ar = '$triplet-ar'
		objcopy = '$triplet-objcopy'
		strip = '$triplet-strip'
		pkgconfig = 'pkg-config'

		[properties]
		sys_root = '$root'
		pkg_config_libdir = ['$root/usr/lib/$triplet/pkgconfig', '$root/usr/share/pkgconfig']

		[host_machine]
		system = 'linux'
		cpu_family = '$family'
		cpu = '$family'
		endian = 'little'
	END
	configure_build "$name" --cross-file "$file" -Dwerror=true -Ddebug=false -Doptimization=2 \
		-Dgateway=false "$@"
}

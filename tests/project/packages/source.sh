# shellcheck shell=bash
# Copies of the source, for tests that build it as a user would.

# copy_source DIR: the working tree as it is, without its builds, which have a meson-private.
copy_source() {
	mkdir -p "$1"
	tar -C "$SOURCE_DIR" --exclude=./.git --exclude-tag-all=meson-private -c . | tar -C "$1" -x
}

# commit_source DIR: a repository to clone, even if the source is none or has uncommitted changes.
commit_source() (
	copy_source "$1"
	cd "$1" || exit
	export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
	git init -q -b main
	git add -A
	git -c user.name=test -c user.email=test@slubd.example commit -q -m 'Copy the source'
)

# From here on, builds find no library but the one that libslub needs.
hide_daemon_dependencies() {
	mkdir modules
	cp "$(pkg-config --variable=pcfiledir libprotobuf-c)/libprotobuf-c.pc" modules
	export PKG_CONFIG_LIBDIR=$PWD/modules PKG_CONFIG_PATH='' CMAKE=false
}

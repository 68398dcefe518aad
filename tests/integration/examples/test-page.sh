#!/usr/bin/env bash
# Runs each console block of docs/examples.md, and looks for the lines of output that it shows.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"

run_block() {
	local block=$1 group status=0
	export PKG_CONFIG_PATH=$PWD LD_LIBRARY_PATH=${LIBSLUB%/*}
	cp "$SOURCE_DIR/client/include/slub.h" .
	printf '%s\n' 'Name: slub' 'Description: as built' 'Version: 0' 'Cflags: -I.' \
		"Libs: $LIBSLUB" >slub.pc
	ln -s "$SOURCE_DIR/examples" .
	sed -n "s/^\$ cc /\$ cc -Wall -Wextra -Werror $SANITIZE /; s/^\$ //p" "$block" >commands
	[[ -s commands ]]
	start_private_daemon --size 128M --hugepages off
	# timeout leads a process group, which holds whatever the block leaves in the background.
	timeout 60 bash -e commands &>output &
	group=$!
	wait "$group" || status=$?
	kill -- "-$group" 2>/dev/null || true
	cat output
	if grep -q 'cannot use io_uring' output; then
		touch "$SCRATCH/skipped"
		return
	fi
	((status == 0))
	grep -v '^\$ ' "$block" | while IFS= read -r line; do
		grep -qxF -- "$line" output || die "the output lacks: $line"
	done
	"$SLUBCTL" check
	"$SLUBCTL" meminfo | grep -E '^Active: +0 kB'
}

awk -v to="$SCRATCH/block-" '
	/^```/ { file = /console/ ? to NR : ""; next }
	file { print >file }' "$SOURCE_DIR/docs/examples.md"
for block in "$SCRATCH"/block-*; do
	run_case "docs/examples.md:${block##*-}" run_block "$block"
done
[[ ! -e $SCRATCH/skipped ]] || echo "ok $((++case_count)) # SKIP io_uring is forbidden here"
finish_cases

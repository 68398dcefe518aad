#!/usr/bin/env bash
# The library keeps its stored interface, and client/abi/baseline tells a break from an addition.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"
# shellcheck source=tests/project/packages/source.sh
source "$SOURCE_DIR/tests/project/packages/source.sh"

if ! has_command abidiff; then
	echo "1..0 # SKIP needs abigail-tools"
	exit
fi

# The cases share one copy and its build, so that each compiles only what it changes.
COPY=$SCRATCH/source
export SLUBD_BUILD_DIR=$SCRATCH/build SLUBD_SKIP_PACKAGES=1
copy_source "$COPY"

# change SED_SCRIPT FILE...: files of client/, until the case ends.
change() {
	local script=$1 file
	shift
	for file; do
		cp "$COPY/client/$file" before
		sed -i -E "$script" "$COPY/client/$file"
		if cmp -s before "$COPY/client/$file"; then die "$script does not change $file"; fi
	done
}

with_fresh_source() {
	local file
	for file in "$SOURCE_DIR"/client/*.{c,map} "$SOURCE_DIR"/client/*/*; do
		cmp -s "$file" "$COPY${file#"$SOURCE_DIR"}" || cp "$file" "$COPY${file#"$SOURCE_DIR"}"
	done
	"$@"
}

expect_check() {
	expect_status "$1" "$COPY/client/abi/baseline" check
}

the_library_keeps_the_stored_interface() {
	hide_daemon_dependencies
	expect_check 0
}

the_baseline_has_no_path_or_private_type() {
	"$COPY/client/abi/baseline" update
	local file name
	cc -E -P "$SOURCE_DIR/client/include/slub.h" | tr -s ' \n' ' ' >public
	for file in {"$SOURCE_DIR","$COPY"}/client/abi/libslub.abi; do
		expect_status 1 grep -E "='[^']*/" "$file"
		grep -v is-declaration-only "$file" | sed -nE "s/.*<(class|union)-decl name='(\w+)'.*/\2/p" |
			while read -r name; do
				grep -qE "(struct|union) $name \{" public || die "$name is private"
			done
	done
}

a_removed_function_fails() {
	change '/\bslub_at;/d; s/^local:/&\n\tslub_at;/' slub.map
	expect_check 1
	expect_output '\[D\].*slub_at'
}

a_changed_symbol_version_fails() {
	change 's/SLUB_0\.1\b/SLUB_9/' slub.map
	expect_check 1
	expect_output '\[D\].*slub_alloc@@SLUB_0\.1'
}

a_changed_function_or_flag_fails() {
	change 's/(slub_set_timeout\(slub_heap \*heap,) int/\1 long/' include/slub.h \
		"$(cd "$COPY/client" && grep -rl --include='*.c' '^int slub_set_timeout')"
	expect_check 1
	expect_output '\[C\].*slub_set_timeout'
	with_fresh_source change 's/(SLUB_ZERO = 1 <<) 0/\1 30/' include/slub.h
	expect_check 1
	expect_output '^SLUB_ZERO 0x1$'
}

additions_and_private_changes_pass_and_are_guarded_once_stored() {
	change 's/^\tSLUB_ZERO = .*/&\nSLUB_ADDED = 1 << 30,/; s/^SLUB_API void slub_disconnect.*/&\nSLUB_API int slub_added(void);/' include/slub.h
	printf '#include "client/include/slub.h"\nint slub_added(void) { return 1; }\n' >>"$COPY/client/handle/error.c"
	echo 'SLUB_9 { global: slub_added; };' >>"$COPY/client/slub.map"
	change 's/^struct slub_heap \{/&\nchar added[64];/' handle/heap.h
	expect_check 0
	"$COPY/client/abi/baseline" update
	grep -x 'SLUB_ADDED 0x40000000' "$COPY/client/abi/constants"
	change '/slub_added/d' handle/error.c slub.map
	expect_check 1
	expect_output '\[D\].*slub_added@@SLUB_9'
}

for name in the_library_keeps_the_stored_interface the_baseline_has_no_path_or_private_type \
	a_removed_function_fails a_changed_symbol_version_fails a_changed_function_or_flag_fails \
	additions_and_private_changes_pass_and_are_guarded_once_stored; do
	run_case "$name" with_fresh_source "$name"
done
finish_cases

#!/usr/bin/env bash
# Searches every state of one configuration of the Spin model, then puts in each fault that it must
# catch. Usage: SOURCE_DIR=CHECKOUT test-model.sh CONFIGURATION [FAULT:PROPERTY...]
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"

# A fault is a variable, which the verifier is made to take from its environment. So one serves for
# all of them, and compiling takes longer than most searches.
verifier_build() {
	spin -a "$SOURCE_DIR/tests/model/$configuration.pml"
	sed -i -E 's/^\s*(FAULT_\w+) = 0;/\1 = !!getenv("\1");/' pan.c
	# Optimising takes longer than it saves. Partial order reduction is unsound with `provided`.
	cc -O0 -w -DSAFETY -DNOFAIR -DNOREDUCE -DMEMLIM=1024 -o "$SCRATCH/pan" pan.c
}

# search [VARIABLE=VALUE]: leaves the report in the file "output".
search() {
	env -i "$@" "$SCRATCH/pan" -n -m20000 -w22 >output
	cat output
}

is_sound() {
	verifier_build
	search
	expect_output '^Full statespace search'
	expect_output 'errors: 0$'
	if grep -E 'Search not completed|max search depth too small|MEMLIM|out of memory' output; then
		die "the search left states out"
	fi
}

# catches FAULT PROPERTY
catches() {
	search "FAULT_$1=1"
	expect_output "assertion violated \\(*($2)\\|\\|"
}

if ! command -v spin >/dev/null; then
	echo "1..0 # SKIP spin is not installed; scripts/test --all installs it"
	exit
fi

configuration=$1
shift
run_case "$configuration is sound" is_sound
for fault; do
	run_case "$configuration catches ${fault%:*}" catches "${fault%:*}" "${fault#*:}"
done
finish_cases

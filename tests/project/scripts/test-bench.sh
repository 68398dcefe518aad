#!/usr/bin/env bash
# The benchmark's method and reports, with drivers that only tell times. Nothing is measured.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"

BENCH=$SOURCE_DIR/bench
COMPARE=$SCRATCH/compare
cc -D_GNU_SOURCE -I "$SOURCE_DIR" "$BENCH"/{compare,support/process}.c -o "$COMPARE" || exit

# driver EXPRESSION: prints the command of a driver whose time in round n is the expression.
driver() {
	printf 'bash -c %q driver' "n=0; while read -r -d '' _; do echo \$(($1)); n=\$((n + 1)); done"
}

# results LINE...: writes the file "results", with a tab for each comma.
results() {
	printf '%s\n' "$@" | tr , '\t' >results
}

judge() {
	expect_status 0 awk -f "$BENCH/results.awk" -f "$BENCH/targets.awk" -v table_path=table results
}

# Both are twice as slow in every third turn, and ours is disturbed in every seventh.
test_a_ratio_is_the_median_over_the_turns() {
	expect_status 0 "$COMPARE" work ours "$(driver '(n % 3 ? 30 : 60) * (n % 7 ? 1 : 50)')" \
		theirs "$(driver 'n % 3 ? 20 : 40')"
	expect_output $'^ratio\ttheirs\twork\t1.5$'
	expect_output $'^spread\ttheirs\twork\t0$'
	expect_output $'^repeats\ttheirs\twork\t1$'
}

test_a_driver_that_fails_is_named() {
	expect_status 1 "$COMPARE" work ours "$(driver 1)" theirs false
	expect_output 'theirs exited with status 1'
	expect_status 1 "$COMPARE" work ours "$(driver 0)"
	expect_output 'ours answered with no time'
}

test_targets_are_judged() {
	printf '%s | work | peer | %s | %s | %s | %s\n' >table \
		g/a 'x a' 'y a' 'under 2' '' g/b 'x b' 'y b' 8 4 g/mean mean '' 3 ''
	results row,g/{a,b,mean}, ratio,theirs,g/{a\,2,b\,8} repeats,theirs,g/{a\,1,b\,0}
	judge
	expect_output 'g/a.*\| 2\.00 \|.*\| \*\*missed\*\* \|'
	expect_output 'g/b.*\| 8\.00 \|.*\| met; did not repeat \| 4: not yet \|'
	expect_output 'g/mean.*\| 4\.00 \|.*\| \*\*missed\*\*; a row did not repeat \|'
}

test_a_mean_needs_all_of_its_rows() {
	printf '%s | work | peer | %s | | 1 |\n' g/a 'x a' g/b 'x b' g/mean mean >table
	results row,g/{a,mean}, 'row,g/b,skipped: no peer' {ratio,repeats},theirs,g/a,1
	judge
	expect_output 'g/mean.*\| skipped: no peer \|'
}

test_an_unknown_row_is_named() {
	SLUBD_BUILD_DIR=$PWD/build expect_status 1 "$BENCH/targets" sheaf shear
	expect_output "there is no row 'shear'"
	[[ ! -e build ]]
}

test_iceoryx2_is_skipped_without_cargo() {
	# shellcheck disable=SC2016 # for the inner shell
	SLUBD_SKIP_PACKAGES=1 SLUBD_BUILD_DIR=$PWD/build expect_status 0 bash -euc '
		source "$1/lib.sh"
		has_command() { [[ $1 != cargo ]]; }
		configure_build() { :; }
		compile_build() { :; }
		meson() { echo "\"messages-iceoryx2\""; }
		cargo() { echo "cargo ran"; return 1; }
		build_drivers messages-iceoryx2
		echo "${MISSING[messages-iceoryx2]}"' - "$BENCH"
	expect_output '^it needs cargo$'
}

test_crates_come_from_crates_io() {
	[[ $(grep '^source' "$BENCH/messages/iceoryx2/Cargo.lock" | sort -u) == \
		'source = "registry+https://github.com/rust-lang/crates.io-index"' ]]
}

test_stored_results_give_the_report_and_the_chart() {
	results speed,{slubd\,one\,6,slubd-sheaf\,one\,1,boost\,one\,120} ratio,boost,one,0.05
	expect_status 0 "$BENCH/run" --from results --chart chart.svg
	expect_output '^\| boost \| 1/20 \| 1/20(\.0)? \|$'
	expect_output 'faster than Boost.*MISSED'
	python3 -c 'import xml.dom.minidom as dom; dom.parse("chart.svg")'
	grep -q '>120<' chart.svg
}

run_test_functions

#!/usr/bin/env bash
# The completion, by typing into an interactive bash.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"
# shellcheck source=tests/project/scripts/interface.sh
source "$SOURCE_DIR/tests/project/scripts/interface.sh"

# type_keys KEYS: prints the line as it stands after them. Ctrl-T is bound to do that and clear it.
type_keys() {
	cat >"$SCRATCH/bashrc" <<-'END'
		source "$SOURCE_DIR/tools/completion/slubd.bash"
		bind -x '"\C-t": printf "%s\n" "$READLINE_LINE" >&3; READLINE_LINE='
	END
	printf '%s\024\n' "$1" | HISTFILE='' INPUTRC=/dev/null TERM=vt100 \
		setsid --wait bash --rcfile "$SCRATCH/bashrc" -i 3>&1 &>"$SCRATCH/terminal"
}

# expect_tab TYPED LINE: what Tab makes of it.
expect_tab() {
	local line
	line=$(type_keys "$1"$'\t')
	[[ $line == "$2" ]] || die "Tab made '$line' of '$1', not '$2'"
}

# offers TYPED: every completion of the last word, which Meta-* inserts.
offers() {
	local line
	line=$(type_keys "$1"$'\e*')
	xargs -r -n 1 printf '%s\n' <<<"${line#"${1% *}"}" | sort
}

test_slubd_offers_exactly_the_options_of_its_help() {
	diff <(help_options "$SLUBD") <(offers 'slubd ')
}

test_slubctl_offers_exactly_the_options_and_commands_of_its_help() {
	diff <(help_options "$SLUBCTL") <(offers 'slubctl -')
	diff <(help_commands | uniq) <(offers 'slubctl ')
}

test_no_option_is_offered_in_place_of_a_value() {
	local program option
	for program in "$SLUBD" "$SLUBCTL"; do
		"$program" --help | grep -oP '^  \K--[a-z-]+(?= [A-Z[])' >options
		while read -r option; do
			expect_tab "${program##*/} $option --he" "${program##*/} $option --he"
		done <options
	done
}

test_values_follow_a_space_or_an_equals_sign() {
	expect_tab 'slubd --hugepages r' 'slubd --hugepages require '
	expect_tab 'slubd --size-classes=k' 'slubd --size-classes=kernel '
	expect_tab 'slubd --size=1G --ba' 'slubd --size=1G --backing-dir '
	[[ $(type_keys $'slubd --hugepages=\e*') == 'slubd --hugepages=auto off require transparent ' ]]
	offers 'slubd --group ' | grep -x root
}

test_paths_are_quoted_and_a_directory_is_not_a_file() {
	mkdir 'my heap'
	: >'my socket'
	expect_tab 'slubd --backing-dir m' 'slubd --backing-dir my\ heap/'
	expect_tab 'slubd --socket my\ s' 'slubd --socket my\ socket '
	expect_tab 'slubctl check --socket=my\ s' 'slubctl check --socket=my\ socket '
}

test_slubctl_takes_one_command() {
	expect_tab 'slubctl --json --timeout 5 sl' 'slubctl --json --timeout 5 slabinfo '
	expect_tab 'slubctl check sl' 'slubctl check sl'
	expect_tab 'slubctl resize ' 'slubctl resize '
}

test_a_socket_named_like_a_command_is_not_one() {
	expect_tab 'slubctl --socket check sl' 'slubctl --socket check slabinfo '
	expect_tab 'slubctl --socket=check sl' 'slubctl --socket=check slabinfo '
}

test_cache_offers_exactly_its_second_words() {
	diff <("$SLUBCTL" --help | grep -oP '^  cache \K\w+' | sort) <(offers 'slubctl cache ')
}

test_maps_is_not_taken_for_map() {
	expect_tab 'slubctl maps d' 'slubctl maps destroy '
	expect_tab 'slubctl map d' 'slubctl map d'
	expect_tab 'slubctl maps --fu' 'slubctl maps --fu'
	expect_tab 'slubctl map a --fu' 'slubctl map a --full '
}

test_an_address_is_one_value() {
	expect_tab 'slubctl --host localhost:1 sl' 'slubctl --host localhost:1 slabinfo '
	expect_tab 'slubctl --host=[::1]:1 top --sort g' 'slubctl --host=[::1]:1 top --sort growth '
}

test_free_takes_filters_only_without_an_object() {
	expect_tab 'slubctl free --program a --d' 'slubctl free --program a --dry-run '
	expect_tab 'slubctl free --c' 'slubctl free --cache '
	expect_tab 'slubctl free index --c' 'slubctl free index --c'
}

test_release_belongs_to_shrink() {
	expect_tab 'slubctl cache shrink a --r' 'slubctl cache shrink a --release '
	expect_tab 'slubctl shrink --r' 'slubctl shrink --release '
	expect_tab 'slubctl check --r' 'slubctl check --r'
}

run_test_functions

#!/usr/bin/env bash
# Runs the examples in README.md and docs/*.md, each in an empty directory with a fresh daemon at
# $SLUB_SOCKET. The word after a code block's fence says what happens to the block:
#
#   c    Compiled without a warning and run; it must exit with 0. A block without main() is the
#        body of one, with the usual headers included and `slub_heap *heap` connected.
#   sh   Run by `bash -e` if one of its commands is slubd or slubctl, with the built programs on
#        PATH. If it starts slubd itself, no daemon is at $SLUB_SOCKET; what it leaves running is
#        ended. It must not need root or name a path of the system. Other sh blocks are the
#        commands to build, install and test, which the other scripts here cover.
#   Any other word, such as text, console or cpp, marks output or what another test covers.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"

# Where a command's name can stand, after any assignments to variables.
COMMAND_START='(^|[;&|(]|\b(until|while|if|do|then))[[:space:]]*([A-Z_]+=[^ ]* +)*'

wrap_fragment() {
	printf '#include <%s.h>\n' assert err errno signal slub stdint stdio stdlib string sys/wait unistd
	cat <<-END
		int main(void)
		{
		slub_heap *heap = slub_connect(NULL, 0);
		assert(heap);
		$(<"$1")
		slub_disconnect(heap);
		}
	END
}

run_c_block() {
	if grep -q '\bmain(' "$1"; then cat "$1"; else wrap_fragment "$1"; fi >example.c
	# shellcheck disable=SC2086 # SANITIZE is empty or one flag
	cc -Wall -Wextra -Werror $SANITIZE -I "$SOURCE_DIR/client/include" example.c "$LIBSLUB" \
		-Wl,-rpath,"${LIBSLUB%/*}" -o example
	start_private_daemon --size 64M --hugepages off
	timeout 30 ./example
	"$SLUBCTL" check
	stop_private_daemon
}

run_sh_block() {
	if grep -E '\b(sudo|systemctl)\b|[ =]/(etc|run|var|usr|sys|dev/shm|dev/hugepages)\b' "$1"; then
		die "this would touch the system; make it a console block and test it elsewhere"
	fi
	export PATH=${SLUBD%/*}:${SLUBCTL%/*}:$PATH XDG_RUNTIME_DIR=$PWD TMPDIR=$PWD
	if grep -qE "${COMMAND_START}slubd( |$)" "$1"; then
		export SLUB_SOCKET=$PWD/control
	else
		start_private_daemon --size 64M --hugepages off
	fi
	# timeout leads a process group, which holds whatever the block leaves in the background.
	timeout 30 bash -eo pipefail "$1" &
	local group=$! status=0 pid
	wait "$group" || status=$?
	kill -- "-$group" 2>/dev/null || true
	for pid in $(pgrep -g "$group" || true); do
		wait_until has_ended "$pid"
	done
	stop_private_daemon
	return "$status"
}

run_block() {
	local place=$1 language=$2 file=$3
	if [[ $language == c ]]; then
		run_case "$place" run_c_block "$file"
	elif [[ $language == sh ]] && grep -qE "${COMMAND_START}slub(d|ctl)( |$)" "$file"; then
		run_case "$place" run_sh_block "$file"
	fi
}

run_page() {
	local page=$1 block=$SCRATCH/block line number=0 start=0 language=''
	while IFS= read -r line; do
		((++number))
		if [[ ! $line =~ ^\ *\`\`\`([a-z]*) ]]; then
			((start == 0)) || printf '%s\n' "$line" >>"$block"
		elif ((start == 0)); then
			start=$number language=${BASH_REMATCH[1]}
			: >"$block"
		else
			run_block "${page#"$SOURCE_DIR/"}:$start" "$language" "$block"
			start=0
		fi
	done <"$page"
	((start == 0)) || run_case "${page#"$SOURCE_DIR/"}:$start" die "the block never ends"
}

# anchors PAGE: those that a renderer of Markdown makes of its headings.
anchors() {
	sed -nE 's/^#+ //; T; s/[^[:alnum:] _-]//g; s/ /-/g; s/.*/\L&/p' "$1"
}

links_lead_somewhere() {
	local page link target
	for page in "$SOURCE_DIR"/{,docs/}*.md; do
		while read -r link; do
			target=${page%/*}/${link%%#*}
			[[ $link != '#'* ]] || target=$page
			if [[ ! -e $target ]] ||
				{ [[ $link == *'#'* ]] && ! grep -qxF -- "${link#*#}" <(anchors "$target"); }; then
				echo "${page#"$SOURCE_DIR/"}: $link leads nowhere"
			fi
		done < <(grep -oP '\]\(\K(?!https?:)[^) ]+(?=\))' "$page" || true)
	done | tee output
	[[ ! -s output ]]
}

the_readme_lists_every_page() {
	local page
	for page in "$SOURCE_DIR"/docs/*.md; do
		grep -qE "^\| \[.*\]\(docs/${page##*/}\)" "$SOURCE_DIR/README.md" ||
			die "the table in README.md lacks docs/${page##*/}"
	done
}

shopt -s nullglob
run_case links_lead_somewhere links_lead_somewhere
run_case the_readme_lists_every_page the_readme_lists_every_page
for page in "$SOURCE_DIR"/{,docs/}*.md; do
	run_page "$page"
done
finish_cases

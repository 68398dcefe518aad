# shellcheck shell=bash
# Completion for slubd(8) and slubctl(1). It needs nothing of the bash-completion package, and never
# runs either program.

# Sets the caller's `word` to what is being completed, and `option` to the word before it. Bash
# splits --name=value into three words.
_slub_split() {
	word=$1 option=$2
	if [[ $option == = ]]; then
		option=${COMP_WORDS[COMP_CWORD - 2]}
	fi
	COMPREPLY=()
}

_slub_offer() {
	mapfile -t COMPREPLY < <(compgen "$@" -- "$word")
}

_slubd() {
	local word option
	_slub_split "$2" "$3"
	case $option in
	--config | --socket | --tls-cert | --tls-key | --tls-ca) compopt -o default ;;
	--backing-dir) compopt -o dirnames ;;
	--group) _slub_offer -g ;;
	--hugepages) _slub_offer -W 'auto require off' ;;
	--hugepage-size) _slub_offer -W '2M 1G' ;;
	--size-classes) _slub_offer -W 'fine kernel' ;;
	--size | --max-size | --min-objects | --min-order | --max-order | --min-partial | \
		--cpu-partial | --release-delay | --quota | --listen | --http) ;;
	*)
		_slub_offer -W '--config --socket --group --size --max-size --backing-dir --hugepages
			--size-classes --min-objects --min-order --max-order --min-partial --cpu-partial
			--release-delay --hugepage-size --quota --listen --http --tls-cert --tls-key --tls-ca
			--allow-plain --check-config --destroy --help --version'
		;;
	esac
}

# Prints the command among the words before the cursor.
_slubctl_command() {
	local at
	for ((at = 1; at < COMP_CWORD; at++)); do
		case ${COMP_WORDS[at]} in
		--socket | --timeout)
			[[ ${COMP_WORDS[++at]} != = ]] || ((++at))
			;;
		slabinfo | meminfo | buddyinfo | clients | check | shrink | resize)
			echo "${COMP_WORDS[at]}"
			return
			;;
		esac
	done
}

_slubctl() {
	local word option options='--socket --json --timeout --help --version'
	_slub_split "$2" "$3"
	case $option,$(_slubctl_command),$word in
	--socket,*) compopt -o default ;;
	--timeout,*) ;;
	*,,-* | *,shrink,*) _slub_offer -W "$options --release" ;;
	*,,*) _slub_offer -W 'slabinfo meminfo buddyinfo clients check shrink resize' ;;
	*,resize,) ;;
	*) _slub_offer -W "$options" ;;
	esac
}

complete -F _slubd slubd
complete -F _slubctl slubctl

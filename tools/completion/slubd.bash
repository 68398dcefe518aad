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
	--config | --socket | --tls-cert | --tls-key | --tls-ca | --tls-crl) compopt -o default ;;
	--backing-dir | --inspect) compopt -o dirnames ;;
	--group) _slub_offer -g ;;
	--hugepages) _slub_offer -W 'auto require transparent off' ;;
	--hugepage-size) _slub_offer -W '2M 1G' ;;
	--size-classes) _slub_offer -W 'fine kernel packed' ;;
	--colour) _slub_offer -W 'on off' ;;
	--size | --max-size | --min-objects | --min-order | --max-order | --min-partial | \
		--cpu-partial | --release-delay | --quarantine | --dma-quarantine | --quota | \
		--listen | --http | --debug | --fail-*) ;;
	*)
		_slub_offer -W '--config --socket --group --size --max-size --backing-dir --hugepages
			--size-classes --min-objects --min-order --max-order --min-partial --cpu-partial
			--release-delay --hugepage-size --quota --listen --http --tls-cert --tls-key --tls-ca
			--tls-crl --allow-plain --debug --zero-on-free --fail-probability --fail-interval --fail-count
			--fail-seed --merge --colour --quarantine --dma-quarantine --check-config --inspect
			--json --destroy --help --version'
		;;
	esac
}

# Prints the words before the cursor that are neither options nor their values.
_slubctl_operands() {
	local at operands=()
	for ((at = 1; at < COMP_CWORD; at++)); do
		if _slubctl_takes_value "${COMP_WORDS[at]}"; then
			[[ ${COMP_WORDS[++at]} != = ]] || ((++at))
			# Bash splits HOST:PORT too.
			while [[ ${COMP_WORDS[at + 1]-} == :* ]]; do ((at += 2)); done
		elif [[ ${COMP_WORDS[at]} != -* ]]; then
			operands+=("${COMP_WORDS[at]}")
		fi
	done
	echo "${operands[*]}"
}

_slubctl_takes_value() {
	[[ $1 =~ ^(-[dn]|--(socket|host|tls-.*|timeout|cache|client|owner|program|limit|by|sort|delay|count|from|color|debug|align|older|since|batchcount|min-partial))$ ]]
}

# Prints the options of the command in these words, or of every command for none.
_slubctl_options() {
	local filters='--cache --client --program --limit'
	local top="$filters --by --sort --delay --count --once --color" create='--align --hwcache-align --debug'
	local leaks='--owner --older --unreachable --strict --since' free='--name --dry-run --include-published'
	create+=' --merge --no-merge --dma'
	echo --socket --host --tls-cert --tls-key --tls-ca --json --timeout --help --version
	case $1 in
	'') echo "$top $create $leaks $free --offset --ref --from --full --release --stacks --batchcount --min-partial" ;;
	leaks) echo "$leaks --delay $filters" ;;
	whatis*) echo --offset --ref ;;
	top) echo "$top --owner" ;;
	map | 'map '*) echo --from --limit --full --color ;;
	tune*) echo --limit --batchcount --min-partial ;;
	errors) echo --cache --limit ;;
	trace*) echo --limit --stacks ;;
	names) echo --limit ;;
	objects) echo "$filters --owner" ;;
	free) echo "$free --cache --program --limit" ;;
	free*) echo --name --dry-run ;;
	shrink | 'cache shrink'*) echo --release ;;
	'cache create'*) echo "$create" ;;
	esac
}

_slubctl() {
	local word option operands
	_slub_split "$2" "$3"
	case $option in
	--socket | --tls-* | --since) compopt -o default ;;
	--by) _slub_offer -W 'client cache' ;;
	--sort) _slub_offer -W 'bytes growth change objects name' ;;
	--color) _slub_offer -W 'auto always never' ;;
	esac
	if _slubctl_takes_value "$option" || [[ $option == : || $word == : ]]; then
		return
	fi
	operands=$(_slubctl_operands)
	case $operands,$word in
	*,-*) _slub_offer -W "$(_slubctl_options "$operands")" ;;
	,*)
		_slub_offer -W 'top map slabinfo meminfo buddyinfo clients metrics names objects free check
			aliases tune shrink resize cache errors trace leaks whatis channels channel maps'
		;;
	cache,*) _slub_offer -W 'create destroy shrink show limit' ;;
	channel,* | maps,*) _slub_offer -W destroy ;;
	esac
}

complete -F _slubd slubd
complete -F _slubctl slubctl

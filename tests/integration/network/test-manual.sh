#!/usr/bin/env bash
# The console blocks of docs/network.md, on free ports. tests/platform/systemd runs the one that needs root.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"

PATH=${SLUBD%/*}:${SLUBCTL%/*}:$SOURCE_DIR/tools:$PATH
export no_proxy='*'

port_of() {
	grep -oP "serving $1 at \S*:\K\d+" log
}

# run_section HEADING
run_section() {
	local command listen=0 http=0 daemon=''
	export SLUB_SOCKET=$PWD/control
	sed -n "/^$1\$/,/^\`\`\`\$/p" "$SOURCE_DIR/docs/network.md" >section
	# shellcheck disable=SC2162 # a backslash continues the line
	while read command; do
		[[ $command == '$ '* ]] || continue
		command=${command#$ }
		command=$(sed -E "s/\b9471\b/$listen/; s/\b9470\b/$http/" <<<"$command")
		if [[ $command == *'&' ]]; then
			eval "exec ${command%&} 2>log &"
			daemon=$!
			# shellcheck disable=SC2064 # the variable is gone by then
			trap "kill $daemon; wait" EXIT
			wait_until grep -qs 'listening on\|error' log
			listen=$(port_of 'the protocol') http=$(port_of HTTP)
		else
			eval "$command" >>output
		fi
	done <section
}

test_plain() {
	run_section '# The network'
	expect_output '^HeapTotal:'
	expect_output '^slabinfo - version'
}

test_tls() {
	run_section '## Mutual TLS'
	expect_output '^slubd_heap_size_bytes'
	[[ -s operator.p12 ]]
}

test_revoking() {
	run_section '## Revoking a client'
	wait_until grep -q 'reloaded the' log
	expect_status 1 slubctl --host "$(port_of 'the protocol')" --tls-cert fleet/laptop.crt \
		--tls-key fleet/laptop.key --tls-ca fleet/ca.crt meminfo
	expect_output 'certificate revoked'
}

run_test_functions

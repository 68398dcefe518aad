#!/usr/bin/env bash
# slubd-certs and its man page. test-tls.py uses its certificates.
# shellcheck source=tests/scripts/cases.sh
source "$SOURCE_DIR/tests/scripts/cases.sh"

PAGE=$SOURCE_DIR/tools/slubd-certs.1
PATH=$SOURCE_DIR/tools:$PATH

test_the_man_page_is_clean_and_its_examples_work() {
	ln -s "$SOURCE_DIR"/man/{slubctl.1,slubd.8} .
	mandoc -T lint "$PAGE"
	sed -n 's/^\$ //p' "$PAGE" | bash -e
	local verify=(openssl verify -x509_strict -CAfile tls/ca.crt)
	"${verify[@]}" -purpose sslserver -verify_hostname node1.example.org -verify_ip 192.0.2.1 \
		tls/node1.crt
	"${verify[@]}" -purpose sslclient -attime $((EPOCHSECONDS + 89 * 86400)) tls/operator.crt
	expect_status 2 "${verify[@]}" -attime $((EPOCHSECONDS + 91 * 86400)) tls/operator.crt
	[[ $(stat -c %a tls/*.key | sort -u) == 600 ]]
}

test_bad_input_leaves_everything_as_it_was() {
	expect_status 1 slubd-certs 'a b' client early
	expect_output 'make them with'
	slubd-certs 'a b' ca
	cp -r 'a b' before
	expect_status 1 slubd-certs 'a b' ca
	expect_output 'ca.key exists'
	expect_status 1 slubd-certs 'a b' server one 1.2.3
	local words
	for words in '' server 'client ca' 'client ../up' 'client a b' 'server a b,DNS:c' 'ca extra'; do
		# shellcheck disable=SC2086 # several arguments
		expect_status 2 slubd-certs 'a b' $words
	done
	expect_status 2 slubd-certs --days 0 'a b' client one
	diff -r before 'a b'
}

run_test_functions

#!/usr/bin/env bash
# slubd-certs and its man page. test-tls.py uses its certificates.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"

PAGE=$SOURCE_DIR/tools/slubd-certs.1
PATH=$SOURCE_DIR/tools:$PATH

test_the_man_page_is_clean_and_its_examples_work() {
	ln -s "$SOURCE_DIR"/docs/man/{slubctl.1,slubd.8} .
	mandoc -T lint "$PAGE"
	sed -n 's/^\$ //p' "$PAGE" | bash -e
	local verify=(openssl verify -x509_strict -CAfile tls/ca.crt)
	"${verify[@]}" -purpose sslserver -verify_hostname node1.example.org -verify_ip 192.0.2.1 \
		tls/node1.crt
	"${verify[@]}" -purpose sslclient -attime $((EPOCHSECONDS + 89 * 86400)) tls/operator.crt
	expect_status 2 "${verify[@]}" -attime $((EPOCHSECONDS + 91 * 86400)) tls/operator.crt
	verify+=(-crl_check -CRLfile tls/ca.crl)
	"${verify[@]}" tls/operator.crt
	expect_status 2 "${verify[@]}" tls/laptop.crt
	expect_output 'certificate revoked'
	[[ $(stat -c %a tls/*.key | sort -u) == 600 ]]
}

entries_of() {
	openssl crl -in "$1" -noout -text | grep -A1 'Serial Number' | paste - - | sort
}

test_revocations_add_up_and_keep_their_dates() {
	# shellcheck disable=SC2016 # OpenSSL's configuration gives these characters a meaning
	local dir='a $b #c' name runs=()
	slubd-certs "$dir" ca
	for name in one two three; do
		slubd-certs "$dir" client $name
	done
	slubd-certs "$dir" revoke one
	entries_of "$dir/ca.crl" >first
	for name in two three; do
		TZ=EAST-9 slubd-certs "$dir" revoke $name one $name &
		runs+=($!)
	done
	wait "${runs[0]}"
	wait "${runs[1]}"
	slubd-certs "$dir" revoke --days=2
	entries_of "$dir/ca.crl" >last
	[[ $(wc -l <last) == 3 ]]
	grep -Ff first last
	expect_status 2 openssl verify -CAfile "$dir/ca.crt" -crl_check -CRLfile "$dir/ca.crl" \
		-attime $((EPOCHSECONDS + 3 * 86400)) "$dir/one.crt"
	expect_output 'CRL has expired'
}

test_a_lost_list_is_begun_anew_only_on_request() {
	slubd-certs tls ca
	slubd-certs tls client one
	rm tls/ca.crl
	expect_status 1 slubd-certs tls revoke one
	expect_output 'ca.crl is missing'
	[[ ! -e tls/ca.crl ]]
	expect_status 0 slubd-certs tls revoke
	expect_output 'admits whoever was revoked before'
	slubd-certs tls revoke one
	[[ $(entries_of tls/ca.crl | wc -l) == 1 ]]
}

test_bad_input_leaves_everything_as_it_was() {
	expect_status 1 slubd-certs 'a b' client early
	expect_output 'make them with'
	slubd-certs 'a b' ca
	slubd-certs other ca
	cp other/ca.crt 'a b/foreign.crt'
	cp -r 'a b' before
	expect_status 1 slubd-certs 'a b' revoke foreign
	expect_output 'foreign.crt is not signed by'
	expect_status 1 slubd-certs 'a b' revoke absent
	expect_output 'cannot read'
	cp 'a b/ca.crl' other
	expect_status 1 slubd-certs other revoke
	expect_output 'ca.crl is damaged, or not signed'
	expect_status 1 slubd-certs 'a b' ca
	expect_output 'ca.key exists'
	expect_status 1 slubd-certs 'a b' server one 1.2.3
	local words
	for words in '' server 'client ca' 'client ../up' 'client a b' 'server a b,DNS:c' 'ca extra' \
		'revoke ca' 'client a --day 3' 'client a --days'; do
		# shellcheck disable=SC2086 # several arguments
		expect_status 2 slubd-certs 'a b' $words
	done
	expect_status 2 slubd-certs 'a b' server one ''
	expect_status 2 slubd-certs --days --help 'a b' client one
	expect_status 2 slubd-certs --days 0 'a b' client one
	diff -r before 'a b'
}

run_test_functions

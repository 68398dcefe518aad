#include "proto/tls.h"

#include <errno.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>
#include <string.h>

enum {
	MAX_PEER_CHAIN_SIZE = 32 << 10,
	SECURITY_LEVEL = 2, /* 112 bits: RSA keys from 2,048 bits, and no SHA-1 */
};

const char *tls_reason(unsigned long code)
{
	if (ERR_SYSTEM_ERROR(code))
		return strerror(ERR_GET_REASON(code));
	return ERR_reason_error_string(code) ?: "an unknown error of OpenSSL";
}

/* For a file of the wrong kind, OpenSSL says little more than "unsupported". */
static int fail_file(struct failure *failure, const struct tls_files *files, enum tls_file which)
{
	static const char *const kinds[] = { "a certificate", "a private key", "a certificate",
					     "a revocation list" };
	unsigned long code = ERR_peek_error();

	if (ERR_GET_LIB(code) == ERR_LIB_SSL)
		return fail(failure, -EINVAL, "cannot use %s as %s: %s", files->paths[which],
			    tls_keys[which], tls_reason(code));
	return fail(failure, -EINVAL, "cannot use %s as %s: it is not %s in PEM (%s)",
		    files->paths[which], tls_keys[which], kinds[which],
		    code ? tls_reason(code) : "no start line");
}

static BIO *text_open(const struct tls_files *files, enum tls_file which)
{
	const ProtobufCBinaryData *text = &files->texts[which];

	ERR_clear_error();
	return BIO_new_mem_buf(text->len ? (const void *)text->data : "", (int)text->len);
}

/* NOLINTNEXTLINE(readability-non-const-parameter): the type is OpenSSL's */
static int on_passphrase(char *room, int size, int writing, void *asked)
{
	(void)room, (void)size, (void)writing;
	*(bool *)asked = true;
	return -1;
}

static int key_load(SSL_CTX *context, const struct tls_files *files, struct failure *failure)
{
	bool encrypted = false;
	BIO *text = text_open(files, TLS_KEY);
	EVP_PKEY *key =
		text ? PEM_read_bio_PrivateKey(text, NULL, on_passphrase, &encrypted) : NULL;
	bool loaded = key && SSL_CTX_use_PrivateKey(context, key) == 1;

	EVP_PKEY_free(key);
	BIO_free(text);
	if (encrypted)
		return fail(failure, -EINVAL, "cannot use %s as tls-key: it needs a passphrase",
			    files->paths[TLS_KEY]);
	return loaded ? 0 : fail_file(failure, files, TLS_KEY);
}

/* Loads TLS_CA, or TLS_CERT, in which the own certificate comes before its chain. */
static int certificates_load(SSL_CTX *context, const struct tls_files *files, enum tls_file which,
			     struct failure *failure)
{
	BIO *text = text_open(files, which);
	STACK_OF(X509_INFO) *items = text ? PEM_X509_INFO_read_bio(text, NULL, NULL, "") : NULL;
	bool loaded = false;

	for (int at = 0; at < sk_X509_INFO_num(items); at++) {
		X509 *certificate = sk_X509_INFO_value(items, at)->x509;

		if (!certificate)
			continue;
		if (which == TLS_CA)
			loaded = X509_STORE_add_cert(SSL_CTX_get_cert_store(context), certificate);
		else if (!loaded)
			loaded = SSL_CTX_use_certificate(context, certificate);
		else
			loaded = SSL_CTX_add1_chain_cert(context, certificate);
		if (!loaded)
			break;
	}
	sk_X509_INFO_pop_free(items, X509_INFO_free);
	BIO_free(text);
	return loaded ? 0 : fail_file(failure, files, which);
}

static bool time_has_come(const ASN1_TIME *moment)
{
	return ASN1_TIME_cmp_time_t(moment, time(NULL)) <= 0;
}

/* No peer would accept a certificate that fails here, and this end can name the reason. */
static int certificate_check(X509 *certificate, const char *path, enum tls_role role,
			     struct failure *failure)
{
	uint32_t use = role == TLS_SERVER ? XKU_SSL_SERVER : XKU_SSL_CLIENT;
	const char *fault = NULL;

	if (time_has_come(X509_get0_notAfter(certificate)))
		fault = "has expired";
	else if (!time_has_come(X509_get0_notBefore(certificate)))
		fault = "is not valid yet";
	else if (!(X509_get_extended_key_usage(certificate) & use))
		fault = role == TLS_SERVER ? "is not for a server" : "is not for a client";
	return fault ? fail(failure, -EINVAL, "the certificate %s %s", path, fault) : 0;
}

static int context_load(SSL_CTX *context, const struct tls_files *files, enum tls_role role,
			struct failure *failure)
{
	/* The key comes first, so that a mismatch shows in one place whatever the keys' types. */
	int error = key_load(context, files, failure)
			    ?: certificates_load(context, files, TLS_CERT, failure);

	if (!error && SSL_CTX_check_private_key(context) != 1)
		return fail(failure, -EINVAL, "the key %s does not belong to the certificate %s",
			    files->paths[TLS_KEY], files->paths[TLS_CERT]);
	error = error ?: certificates_load(context, files, TLS_CA, failure);
	return error
		       ?: certificate_check(SSL_CTX_get0_certificate(context),
					    files->paths[TLS_CERT], role, failure);
}

static bool list_is_from(X509_CRL *list, X509 *authority)
{
	return X509_NAME_cmp(X509_get_subject_name(authority), X509_CRL_get_issuer(list)) == 0 &&
	       X509_CRL_verify(list, X509_get0_pubkey(authority)) == 1;
}

static bool list_has_expired(const X509_CRL *list)
{
	const ASN1_TIME *end = X509_CRL_get0_nextUpdate(list);

	return end && time_has_come(end);
}

/* Returns why OpenSSL would not apply the list to all clients of its authority, or NULL. */
static const char *list_scope_fault(const X509_CRL *list)
{
	ISSUING_DIST_POINT *point =
		X509_CRL_get_ext_d2i(list, NID_issuing_distribution_point, NULL, NULL);
	const char *fault = NULL;

	if (point && (point->onlyCA > 0 || point->onlyattr > 0))
		fault = "is not for the certificates of clients";
	else if (point && point->onlysomereasons)
		fault = "covers only some reasons for revocation";
	else if (point && point->indirectCRL > 0)
		fault = "is an indirect one, which slubd cannot use";
	else if (X509_CRL_get_ext_by_NID(list, NID_delta_crl, -1) >= 0)
		fault = "is a delta; give the complete one";
	ISSUING_DIST_POINT_free(point);
	return fault;
}

static bool list_has_unknown_extension(X509_CRL *list)
{
	const STACK_OF(X509_REVOKED) *entries = X509_CRL_get_REVOKED(list);

	for (int at = -1; (at = X509_CRL_get_ext_by_critical(list, 1, at)) >= 0;)
		if (at != X509_CRL_get_ext_by_NID(list, NID_issuing_distribution_point, -1) &&
		    at != X509_CRL_get_ext_by_NID(list, NID_authority_key_identifier, -1))
			return true;
	for (int at = 0; at < sk_X509_REVOKED_num(entries); at++)
		if (X509_REVOKED_get_ext_by_critical(sk_X509_REVOKED_value(entries, at), 1, -1) >=
		    0)
			return true;
	return false;
}

/* Returns what is wrong with a revocation list, given the others and the authorities, or NULL. */
static const char *list_fault(X509_CRL *list, const STACK_OF(X509_CRL) * lists,
			      const STACK_OF(X509) * authorities)
{
	X509 *signer = NULL;

	for (int at = 0; !signer && at < sk_X509_num(authorities); at++)
		if (list_is_from(list, sk_X509_value(authorities, at)))
			signer = sk_X509_value(authorities, at);
	if (!signer)
		return "is not signed by an authority of tls-ca";
	if (!(X509_get_key_usage(signer) & KU_CRL_SIGN))
		return "is from an authority whose key usage lacks cRLSign";
	for (int at = 0; at < sk_X509_CRL_num(lists); at++) {
		X509_CRL *other = sk_X509_CRL_value(lists, at);

		/* OpenSSL would heed only one of them. */
		if (X509_CRL_match(other, list) && list_is_from(other, signer))
			return "is there in two versions";
	}
	if (list_has_expired(list))
		return "has expired";
	return list_scope_fault(list)
		       ?: (list_has_unknown_extension(list) ? "has an unknown critical extension"
							    : NULL);
}

/* Adds the file's lists to `lists`. Returns their number, or -1. */
static int lists_read(STACK_OF(X509_CRL) * lists, const struct tls_files *files,
		      enum tls_file which)
{
	BIO *text = text_open(files, which);
	int count = 0;

	for (X509_CRL *list; text && (list = PEM_read_bio_X509_CRL(text, NULL, NULL, "")); count++)
		if (!sk_X509_CRL_push(lists, list)) {
			X509_CRL_free(list);
			break;
		}
	BIO_free(text);
	return ERR_GET_REASON(ERR_peek_last_error()) == PEM_R_NO_START_LINE ? count : -1;
}

static int lists_add(X509_STORE *store, STACK_OF(X509_CRL) * lists,
		     const STACK_OF(X509) * authorities, const struct tls_files *files,
		     struct failure *failure)
{
	/* Without tls-crl nothing is checked, so a list in tls-ca would be ignored in silence. */
	if (lists_read(lists, files, TLS_CA) > 0 && !files->paths[TLS_CRL])
		return fail(failure, -EINVAL,
			    "%s holds a revocation list, which counts only as tls-crl",
			    files->paths[TLS_CA]);
	if (files->paths[TLS_CRL] && lists_read(lists, files, TLS_CRL) < 1)
		return fail_file(failure, files, TLS_CRL);
	for (int at = 0; at < sk_X509_CRL_num(lists); at++) {
		X509_CRL *list = sk_X509_CRL_value(lists, at);
		const char *fault = list_fault(list, lists, authorities);
		char issuer[128];

		if (fault)
			return fail(
				failure, -EINVAL, "cannot use %s as tls-crl: the list of %s %s",
				files->paths[TLS_CRL],
				X509_NAME_oneline(X509_CRL_get_issuer(list), issuer, sizeof(issuer))
					?: "?",
				fault);
		if (!X509_STORE_add_crl(store, list))
			return fail(failure, -ENOMEM, "no memory for the revocation lists");
	}
	return 0;
}

/* OpenSSL applies a list that names a distribution point only to certificates that name the same.
 * An authority has just one list here, so it also judges the certificates that name none. */
static int on_verdict(int trusted, X509_STORE_CTX *check)
{
	int verdict = X509_STORE_CTX_get_error(check);
	const STACK_OF(X509) *chain = X509_STORE_CTX_get0_chain(check);
	X509 *certificate = X509_STORE_CTX_get0_cert(check);

	if (trusted ||
	    (verdict != X509_V_ERR_DIFFERENT_CRL_SCOPE &&
	     verdict != X509_V_ERR_UNABLE_TO_GET_CRL) ||
	    sk_X509_num(chain) < 2 ||
	    X509_get_ext_by_NID(certificate, NID_crl_distribution_points, -1) >= 0)
		return trusted;

	STACK_OF(X509_CRL) *lists =
		X509_STORE_CTX_get1_crls(check, X509_get_issuer_name(certificate));

	for (int at = 0; at < sk_X509_CRL_num(lists); at++) {
		X509_CRL *list = sk_X509_CRL_value(lists, at);
		X509_REVOKED *entry;

		if (!list_is_from(list, sk_X509_value(chain, 1)))
			continue;
		if (X509_CRL_get0_by_cert(list, &entry, certificate) == 1)
			verdict = X509_V_ERR_CERT_REVOKED;
		else if (list_has_expired(list))
			verdict = X509_V_ERR_CRL_HAS_EXPIRED;
		else if (!time_has_come(X509_CRL_get0_lastUpdate(list)))
			verdict = X509_V_ERR_CRL_NOT_YET_VALID;
		else
			verdict = X509_V_OK;
	}
	sk_X509_CRL_pop_free(lists, X509_CRL_free);
	X509_STORE_CTX_set_error(check, verdict);
	return verdict == X509_V_OK;
}

static int lists_load(X509_STORE *store, const struct tls_files *files, struct failure *failure)
{
	STACK_OF(X509_CRL) *lists = sk_X509_CRL_new_null();
	STACK_OF(X509) *authorities = X509_STORE_get1_all_certs(store);
	int error = lists && authorities
			    ? lists_add(store, lists, authorities, files, failure)
			    : fail(failure, -ENOMEM, "no memory for the revocation lists");

	sk_X509_CRL_pop_free(lists, X509_CRL_free);
	sk_X509_pop_free(authorities, X509_free);
	if (files->paths[TLS_CRL]) {
		X509_STORE_set_flags(store, X509_V_FLAG_CRL_CHECK);
		X509_STORE_set_verify_cb(store, on_verdict);
	}
	return error;
}

/* Without resumption, every connection shows its certificate. */
static bool context_restrict(SSL_CTX *context)
{
	SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
	SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_TICKET);
	SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
	SSL_CTX_set_num_tickets(context, 0);
	SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS);
	/* An intermediate authority can be trusted without its root and its siblings. */
	X509_STORE_set_flags(SSL_CTX_get_cert_store(context), X509_V_FLAG_PARTIAL_CHAIN);
	SSL_CTX_set_max_cert_list(context, MAX_PEER_CHAIN_SIZE);
	if (SSL_CTX_get_security_level(context) < SECURITY_LEVEL)
		SSL_CTX_set_security_level(context, SECURITY_LEVEL);
	return SSL_CTX_get_min_proto_version(context) >= TLS1_2_VERSION ||
	       SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION);
}

int tls_context_new(SSL_CTX **contextp, const struct tls_files *files, enum tls_role role,
		    struct failure *failure)
{
	*contextp = NULL;
	if (!files->count)
		return 0;

	SSL_CTX *context =
		SSL_CTX_new(role == TLS_SERVER ? TLS_server_method() : TLS_client_method());
	int error;

	if (context && context_restrict(context))
		error = context_load(context, files, role, failure);
	else
		error = fail(failure, -EIO, "cannot set up TLS: %s", tls_reason(ERR_peek_error()));
	if (!error && role == TLS_SERVER)
		error = lists_load(SSL_CTX_get_cert_store(context), files, failure);
	ERR_clear_error();
	if (error)
		SSL_CTX_free(context);
	else
		*contextp = context;
	return error;
}

const char *tls_client_fault(SSL_CTX *context, const SSL *session)
{
	X509 *certificate = SSL_get0_peer_certificate(session);
	X509_STORE_CTX *check = X509_STORE_CTX_new();
	bool trusted = certificate && check &&
		       X509_STORE_CTX_init(check, SSL_CTX_get_cert_store(context), certificate,
					   SSL_get_peer_cert_chain(session)) &&
		       X509_STORE_CTX_set_default(check, "ssl_client") &&
		       X509_verify_cert(check) == 1;
	int verdict = check ? X509_STORE_CTX_get_error(check) : X509_V_ERR_OUT_OF_MEM;

	X509_STORE_CTX_free(check);
	ERR_clear_error();
	return trusted ? NULL : X509_verify_cert_error_string(verdict ?: X509_V_ERR_UNSPECIFIED);
}

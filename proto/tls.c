#include "proto/tls.h"

#include <errno.h>
#include <openssl/err.h>
#include <openssl/x509v3.h>
#include <string.h>
#include <sys/stat.h>

enum {
	MAX_FILE_SIZE = 4 << 20,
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
static int fail_file(struct failure *failure, const char *key, const char *path, const char *kind)
{
	unsigned long code = ERR_peek_error();

	if (ERR_SYSTEM_ERROR(code) || ERR_GET_LIB(code) == ERR_LIB_SSL)
		return fail(failure, -EINVAL, "cannot use %s as %s: %s", path, key,
			    tls_reason(code));
	return fail(failure, -EINVAL, "cannot use %s as %s: it is not %s in PEM (%s)", path, key,
		    kind, tls_reason(code));
}

/* Opening a pipe could wait for ever. */
static int file_check(const char *key, const char *path, struct failure *failure)
{
	struct stat status;

	if (!path)
		return fail(failure, -EINVAL,
			    "TLS needs tls-cert, tls-key and tls-ca, but %s is missing", key);
	if (stat(path, &status) < 0)
		return fail(failure, -EINVAL, "cannot use %s as %s: %m", path, key);
	if (!S_ISREG(status.st_mode) || status.st_size > MAX_FILE_SIZE)
		return fail(failure, -EINVAL,
			    "cannot use %s as %s: it is not a regular file of at most %d MiB", path,
			    key, MAX_FILE_SIZE >> 20);
	return 0;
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

	SSL_CTX_set_default_passwd_cb(context, on_passphrase);
	SSL_CTX_set_default_passwd_cb_userdata(context, &encrypted);

	int loaded = SSL_CTX_use_PrivateKey_file(context, files->key, SSL_FILETYPE_PEM);

	SSL_CTX_set_default_passwd_cb(context, NULL);
	SSL_CTX_set_default_passwd_cb_userdata(context, NULL);
	if (encrypted)
		return fail(failure, -EINVAL, "cannot use %s as tls-key: it needs a passphrase",
			    files->key);
	return loaded == 1 ? 0 : fail_file(failure, "tls-key", files->key, "a private key");
}

/* No peer would accept it, and the reason is easier to see at this end. */
static int certificate_check(X509 *certificate, const char *path, enum tls_role role,
			     struct failure *failure)
{
	uint32_t use = role == TLS_SERVER ? XKU_SSL_SERVER : XKU_SSL_CLIENT;
	const char *fault = NULL;

	if (X509_cmp_current_time(X509_get0_notAfter(certificate)) <= 0)
		fault = "has expired";
	else if (X509_cmp_current_time(X509_get0_notBefore(certificate)) >= 0)
		fault = "is not valid yet";
	else if (!(X509_get_extended_key_usage(certificate) & use))
		fault = role == TLS_SERVER ? "is not for a server" : "is not for a client";
	return fault ? fail(failure, -EINVAL, "the certificate %s %s", path, fault) : 0;
}

static int context_load(SSL_CTX *context, const struct tls_files *files, enum tls_role role,
			struct failure *failure)
{
	/* The key comes first, so that a mismatch shows in one place whatever the keys' types. */
	int error = key_load(context, files, failure);

	if (error)
		return error;
	if (SSL_CTX_use_certificate_chain_file(context, files->cert) != 1)
		return fail_file(failure, "tls-cert", files->cert, "a certificate");
	if (SSL_CTX_check_private_key(context) != 1)
		return fail(failure, -EINVAL, "the key %s does not belong to the certificate %s",
			    files->key, files->cert);
	if (SSL_CTX_load_verify_file(context, files->ca) != 1)
		return fail_file(failure, "tls-ca", files->ca, "a certificate");
	return certificate_check(SSL_CTX_get0_certificate(context), files->cert, role, failure);
}

static bool list_is_from(X509_CRL *list, X509 *authority)
{
	return list && authority &&
	       X509_NAME_cmp(X509_get_subject_name(authority), X509_CRL_get_issuer(list)) == 0 &&
	       X509_CRL_verify(list, X509_get0_pubkey(authority)) == 1;
}

/* What is wrong with a revocation list, given the other lists and the authorities, or NULL. */
static const char *list_fault(X509_CRL *list, X509_STORE *store)
{
	const STACK_OF(X509_OBJECT) *loaded = X509_STORE_get0_objects(store);
	const ASN1_TIME *end = X509_CRL_get0_nextUpdate(list);
	X509 *signer = NULL;

	for (int at = 0; !signer && at < sk_X509_OBJECT_num(loaded); at++) {
		X509 *authority = X509_OBJECT_get0_X509(sk_X509_OBJECT_value(loaded, at));

		signer = list_is_from(list, authority) ? authority : NULL;
	}
	if (!signer)
		return "is not signed by an authority of tls-ca";
	if (!(X509_get_key_usage(signer) & KU_CRL_SIGN))
		return "is from an authority whose key usage lacks cRLSign";
	for (int at = 0; at < sk_X509_OBJECT_num(loaded); at++) {
		X509_CRL *other = X509_OBJECT_get0_X509_CRL(sk_X509_OBJECT_value(loaded, at));

		/* OpenSSL would heed only one of them. */
		if (other != list && list_is_from(other, signer))
			return "is there in two versions";
	}
	return end && X509_cmp_current_time(end) <= 0 ? "has expired" : NULL;
}

/* OpenSSL takes lists from tls-ca too, and ignores them all unless it is told to check. */
static int lists_load(X509_STORE *store, const struct tls_files *files, struct failure *failure)
{
	if (files->crl) {
		X509_LOOKUP *lookup = X509_STORE_add_lookup(store, X509_LOOKUP_file());

		if (!lookup || X509_load_crl_file(lookup, files->crl, X509_FILETYPE_PEM) < 1)
			return fail_file(failure, "tls-crl", files->crl, "a revocation list");
		X509_STORE_set_flags(store, X509_V_FLAG_CRL_CHECK);
	}

	const STACK_OF(X509_OBJECT) *loaded = X509_STORE_get0_objects(store);

	for (int at = 0; at < sk_X509_OBJECT_num(loaded); at++) {
		X509_CRL *list = X509_OBJECT_get0_X509_CRL(sk_X509_OBJECT_value(loaded, at));
		char issuer[128];

		if (list && !files->crl)
			return fail(failure, -EINVAL,
				    "%s holds a revocation list, which counts only as tls-crl",
				    files->ca);

		const char *fault = list ? list_fault(list, store) : NULL;

		if (fault)
			return fail(
				failure, -EINVAL, "cannot use %s as tls-crl: the list of %s %s",
				files->crl,
				X509_NAME_oneline(X509_CRL_get_issuer(list), issuer, sizeof(issuer))
					?: "?",
				fault);
	}
	return 0;
}

/* Without resumption, every connection shows its certificate. */
static bool context_restrict(SSL_CTX *context)
{
	SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
	SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_TICKET);
	SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
	SSL_CTX_set_num_tickets(context, 0);
	SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS);
	/* An intermediate authority can be trusted without its root, and so without its siblings.
	 */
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
	if (!files->cert && !files->key && !files->ca && !files->crl)
		return 0;

	int error = file_check("tls-cert", files->cert, failure);

	error = error ?: file_check("tls-key", files->key, failure);
	error = error ?: file_check("tls-ca", files->ca, failure);
	if (!error && files->crl)
		error = file_check("tls-crl", files->crl, failure);
	if (error)
		return error;

	SSL_CTX *context =
		SSL_CTX_new(role == TLS_SERVER ? TLS_server_method() : TLS_client_method());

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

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

static int fail_file(struct failure *failure, const char *key, const char *path)
{
	return fail(failure, -EINVAL, "cannot use %s as %s: %s", path, key,
		    tls_reason(ERR_peek_error()));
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
	return loaded == 1 ? 0 : fail_file(failure, "tls-key", files->key);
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
		return fail_file(failure, "tls-cert", files->cert);
	if (SSL_CTX_check_private_key(context) != 1)
		return fail(failure, -EINVAL, "the key %s does not belong to the certificate %s",
			    files->key, files->cert);
	if (SSL_CTX_load_verify_file(context, files->ca) != 1)
		return fail_file(failure, "tls-ca", files->ca);
	return certificate_check(SSL_CTX_get0_certificate(context), files->cert, role, failure);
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
	if (!files->cert && !files->key && !files->ca)
		return 0;

	int error = file_check("tls-cert", files->cert, failure);

	error = error ?: file_check("tls-key", files->key, failure);
	error = error ?: file_check("tls-ca", files->ca, failure);
	if (error)
		return error;

	SSL_CTX *context =
		SSL_CTX_new(role == TLS_SERVER ? TLS_server_method() : TLS_client_method());

	if (context && context_restrict(context))
		error = context_load(context, files, role, failure);
	else
		error = fail(failure, -EIO, "cannot set up TLS: %s", tls_reason(ERR_peek_error()));
	ERR_clear_error();
	if (error)
		SSL_CTX_free(context);
	else
		*contextp = context;
	return error;
}

bool tls_client_is_trusted(SSL_CTX *context, const SSL *session)
{
	X509 *certificate = SSL_get0_peer_certificate(session);
	X509_STORE_CTX *check = X509_STORE_CTX_new();
	bool trusted = certificate && check &&
		       X509_STORE_CTX_init(check, SSL_CTX_get_cert_store(context), certificate,
					   SSL_get_peer_cert_chain(session)) &&
		       X509_STORE_CTX_set_default(check, "ssl_client") &&
		       X509_verify_cert(check) == 1;

	X509_STORE_CTX_free(check);
	ERR_clear_error();
	return trusted;
}

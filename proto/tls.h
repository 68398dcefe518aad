/* Mutual TLS, for slubd and slubctl: loading the files, and judging a peer. */
#pragma once

#include "base/failure.h"

#include <openssl/ssl.h>
#include <stdbool.h>

/* In PEM. */
struct tls_files {
	const char *cert;
	const char *key;
	const char *ca;
	const char *crl; /* optional, and for a server: the lists of revoked clients */
};

enum tls_role {
	TLS_CLIENT,
	TLS_SERVER,
};

/* Stores NULL if no file is named, and fails if one that is needed is not. Only `files->ca` is
 * trusted. */
int tls_context_new(SSL_CTX **contextp, const struct tls_files *files, enum tls_role role,
		    struct failure *failure);

/* Why `context` would refuse the client of `session` now, which may be long after the handshake, or
 * NULL. */
const char *tls_client_fault(SSL_CTX *context, const SSL *session);

/* One of OpenSSL's error codes, in words. */
const char *tls_reason(unsigned long code);

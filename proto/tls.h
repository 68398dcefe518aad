/* Mutual TLS, for slubd and slubctl: loading the three files, and judging a peer. */
#pragma once

#include "base/failure.h"

#include <openssl/ssl.h>
#include <stdbool.h>

/* In PEM. */
struct tls_files {
	const char *cert;
	const char *key;
	const char *ca;
};

enum tls_role {
	TLS_CLIENT,
	TLS_SERVER,
};

/* Stores NULL if no file is named, and fails if only some are. Only `files->ca` is trusted. */
int tls_context_new(SSL_CTX **contextp, const struct tls_files *files, enum tls_role role,
		    struct failure *failure);

/* Whether `context` would admit the client of `session` now, which may be long after the
 * handshake. */
bool tls_client_is_trusted(SSL_CTX *context, const SSL *session);

/* One of OpenSSL's error codes, in words. */
const char *tls_reason(unsigned long code);

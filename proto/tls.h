/* Mutual TLS, for the gateway and slubctl: loading the files' texts, and judging a peer. */
#pragma once

#include "proto/tls-files.h"

#include <openssl/ssl.h>
#include <stdbool.h>

enum tls_role {
	TLS_CLIENT,
	TLS_SERVER,
};

/* `files` have been read. Stores NULL if there are none. Only TLS_CA is trusted. */
int tls_context_new(SSL_CTX **contextp, const struct tls_files *files, enum tls_role role,
		    struct failure *failure);

/* Returns why `context` would now refuse the client of `session`, or NULL. This may be long after
 * the handshake. */
const char *tls_client_fault(SSL_CTX *context, const SSL *session);

/* Describes one of OpenSSL's error codes. */
const char *tls_reason(unsigned long code);

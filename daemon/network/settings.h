/* What the operator can decide about the network. */
#pragma once

#include "base/failure.h"

#include <stdbool.h>

/* Each string may be NULL. An address is HOST:PORT, or [HOST]:PORT for IPv6. */
struct network_settings {
	const char *listen; /* for the protobuf protocol */
	const char *http;
	const char *tls_cert; /* all three or none */
	const char *tls_key;
	const char *tls_ca;  /* signs the certificates of the peers that are let in */
	const char *tls_crl; /* lists those that are no longer; optional */
	bool allow_plain;    /* without TLS, an address may be other than loopback */
};

/* What can be told without a file or a socket. Returns 0 or -EINVAL. */
int network_settings_check(const struct network_settings *settings, struct failure *failure);

/* The network's settings, and the addresses that they name. No name server is ever asked. */
#pragma once

#include "proto/tls-files.h"

#include <netinet/in.h>
#include <stdbool.h>

/* Each string may be NULL. An address is HOST:PORT, or [HOST]:PORT for IPv6. */
struct network_settings {
	const char *listen; /* for the protobuf protocol */
	const char *http;
	const char *tls_cert; /* TLS needs this and the next two */
	const char *tls_key;
	const char *tls_ca;  /* signs the certificates of the peers that are admitted */
	const char *tls_crl; /* lists the certificates that are revoked */
	bool allow_plain;    /* an address may be other than loopback even without TLS */
};

/* Checks what can be told without a file or a socket. Returns 0 or -EINVAL. */
int network_settings_check(const struct network_settings *settings, struct failure *failure);
/* Returns the TLS files, not yet read. */
struct tls_files network_settings_tls(const struct network_settings *settings);

struct endpoint {
	union {
		struct sockaddr any;
		struct sockaddr_in v4;
		struct sockaddr_in6 v6;
	};
	socklen_t length;
};

struct endpoint_text {
	char text[80];
};

/* The host is an IP address, localhost or empty. Returns 0 or -EINVAL. */
int endpoint_parse(struct endpoint *endpoint, const char *text, struct failure *failure);
struct endpoint_text endpoint_format(struct endpoint endpoint);
bool endpoint_is_loopback(struct endpoint endpoint);

/* Returns the address to which `socket` is bound, or all zeros. */
struct endpoint endpoint_of(int socket);

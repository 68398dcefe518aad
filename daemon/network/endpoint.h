/* The addresses that the daemon listens on, and their sockets. No name server is ever asked. */
#pragma once

#include "base/failure.h"

#include <netinet/in.h>
#include <stdbool.h>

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
struct endpoint_text endpoint_format(const struct endpoint *endpoint);

/* Where `socket` is bound; all zeros if that is not known. */
struct endpoint endpoint_of(int socket);

bool endpoint_equals(const struct endpoint *one, const struct endpoint *other);
/* Whether listening on one makes the other "in use". */
bool endpoints_clash(const struct endpoint *one, const struct endpoint *other);
bool endpoint_is_loopback(const struct endpoint *endpoint);

/* Returns a listening socket. [::] takes IPv4 as well. */
int endpoint_listen(const struct endpoint *endpoint, struct failure *failure);

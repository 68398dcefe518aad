/* TCP addresses as users write them: HOST:PORT, [IPV6]:PORT, or PORT or :PORT for loopback. */
#pragma once

#include "base/failure.h"

#include <netdb.h>
#include <stdbool.h>

struct address {
	char host[256];
	char port[6];
};

/* Returns 0 or -EINVAL. */
int address_parse(struct address *address, const char *text, struct failure *failure);

/* May wait for a name server. */
int address_resolve(const struct address *address, struct addrinfo **found,
		    struct failure *failure);

static inline void addrinfo_freep(struct addrinfo **found)
{
	if (*found)
		freeaddrinfo(*found);
}

#define AUTO_ADDRINFO __attribute__((cleanup(addrinfo_freep)))

#include "proto/address.h"

#include "base/number.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

int address_parse(struct address *address, const char *text, struct failure *failure)
{
	const char *colon = strrchr(text, ':');
	const char *port = colon ? colon + 1 : text;
	const char *host = text;
	size_t length = colon ? (size_t)(colon - text) : 0;
	bool bracketed = length > 2 && host[0] == '[' && host[length - 1] == ']';

	if (bracketed) {
		host++;
		length -= 2;
	}
	if (strlen(port) >= sizeof(address->port) ||
	    number_parse(port, UINT16_MAX, &(uint64_t){ 0 }) || length >= sizeof(address->host) ||
	    strcspn(host, bracketed ? "[] " : "[] :") < length)
		return fail(
			failure, -EINVAL,
			"'%.300s' is not HOST:PORT, [IPV6]:PORT or PORT, with a port up to 65535",
			text);
	if (length)
		snprintf(address->host, sizeof(address->host), "%.*s", (int)length, host);
	else
		snprintf(address->host, sizeof(address->host), "127.0.0.1");
	snprintf(address->port, sizeof(address->port), "%s", port);
	return 0;
}

int address_resolve(const struct address *address, struct addrinfo **found, struct failure *failure)
{
	struct addrinfo wanted = { .ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV };
	int result = getaddrinfo(address->host, address->port, &wanted, found);

	if (result)
		return fail(failure, -EHOSTUNREACH, "cannot find the host %s: %s", address->host,
			    result == EAI_SYSTEM ? strerror(errno) : gai_strerror(result));
	return 0;
}

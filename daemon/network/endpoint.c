#include "daemon/network/endpoint.h"

#include "proto/address.h"

#include <arpa/inet.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>

int endpoint_parse(struct endpoint *endpoint, const char *text, struct failure *failure)
{
	struct addrinfo wanted = { .ai_socktype = SOCK_STREAM,
				   .ai_flags = AI_NUMERICHOST | AI_NUMERICSERV };
	AUTO_ADDRINFO struct addrinfo *found = NULL;
	struct address address;
	int error = address_parse(&address, text, failure);

	if (error)
		return error;

	const char *host = strcasecmp(address.host, "localhost") == 0 ? "127.0.0.1" : address.host;

	/* getaddrinfo() alone would take "*" for loopback, and "010.1" for 8.0.0.1. */
	if ((!strchr(host, ':') && inet_pton(AF_INET, host, &(struct in_addr){ 0 }) != 1) ||
	    getaddrinfo(host, address.port, &wanted, &found))
		return fail(failure, -EINVAL,
			    "cannot listen on '%s': give an IP address, localhost, or [::] for all",
			    address.host);
	*endpoint = (struct endpoint){ .length = found->ai_addrlen };
	memcpy(&endpoint->v6, found->ai_addr, MIN(found->ai_addrlen, sizeof(endpoint->v6)));
	return 0;
}

struct endpoint_text endpoint_format(const struct endpoint *endpoint)
{
	struct endpoint_text result;
	char host[64] = "?";
	char port[8] = "?";

	getnameinfo(&endpoint->any, endpoint->length, host, sizeof(host), port, sizeof(port),
		    NI_NUMERICHOST | NI_NUMERICSERV);
	snprintf(result.text, sizeof(result.text),
		 endpoint->any.sa_family == AF_INET6 ? "[%s]:%s" : "%s:%s", host, port);
	return result;
}

struct endpoint endpoint_of(int socket)
{
	struct endpoint endpoint = { .length = sizeof(endpoint.v6) };

	return getsockname(socket, &endpoint.any, &endpoint.length) ? (struct endpoint){ 0 }
								    : endpoint;
}

bool endpoint_equals(const struct endpoint *one, const struct endpoint *other)
{
	return strcmp(endpoint_format(one).text, endpoint_format(other).text) == 0;
}

/* An IPv4 address becomes its mapped form, which names the same sockets. */
static struct sockaddr_in6 endpoint_as_v6(const struct endpoint *endpoint)
{
	if (endpoint->any.sa_family == AF_INET6)
		return endpoint->v6;

	struct sockaddr_in6 mapped = { .sin6_port = endpoint->v4.sin_port };

	mapped.sin6_addr.s6_addr16[5] = UINT16_MAX;
	mapped.sin6_addr.s6_addr32[3] = endpoint->v4.sin_addr.s_addr;
	return mapped;
}

static bool address_covers(const struct in6_addr *wide, const struct in6_addr *other)
{
	return IN6_IS_ADDR_UNSPECIFIED(wide) ||
	       (IN6_IS_ADDR_V4MAPPED(wide) && !wide->s6_addr32[3] && IN6_IS_ADDR_V4MAPPED(other));
}

bool endpoints_clash(const struct endpoint *one, const struct endpoint *other)
{
	struct sockaddr_in6 first = endpoint_as_v6(one), second = endpoint_as_v6(other);

	return first.sin6_port && first.sin6_port == second.sin6_port &&
	       (address_covers(&first.sin6_addr, &second.sin6_addr) ||
		address_covers(&second.sin6_addr, &first.sin6_addr) ||
		(IN6_ARE_ADDR_EQUAL(&first.sin6_addr, &second.sin6_addr) &&
		 first.sin6_scope_id == second.sin6_scope_id));
}

bool endpoint_is_loopback(const struct endpoint *endpoint)
{
	const struct in6_addr *v6 = &endpoint->v6.sin6_addr;

	if (endpoint->any.sa_family == AF_INET)
		return ntohl(endpoint->v4.sin_addr.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
	return IN6_IS_ADDR_LOOPBACK(v6) ||
	       (IN6_IS_ADDR_V4MAPPED(v6) && v6->s6_addr[12] == IN_LOOPBACKNET);
}

int endpoint_listen(const struct endpoint *endpoint, struct failure *failure)
{
	int family = endpoint->any.sa_family;
	AUTO_CLOSE int fd = socket(family, SOCK_STREAM | SOCK_CLOEXEC, 0);

	if (fd < 0)
		return fail(failure, -errno, "cannot listen on %s: %s%s",
			    endpoint_format(endpoint).text, strerror(errno),
			    getenv("LISTEN_FDS")
				    ? "; under systemd, add it to the socket unit as ListenStream="
				    : "");
	if (setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){ 1 }, sizeof(int)) ||
	    (family == AF_INET6 &&
	     setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &(int){ 0 }, sizeof(int))) ||
	    bind(fd, &endpoint->any, endpoint->length) || listen(fd, SOMAXCONN))
		return fail(failure, -errno, "cannot listen on %s: %s",
			    endpoint_format(endpoint).text, strerror(errno));
	return fd_take(&fd);
}

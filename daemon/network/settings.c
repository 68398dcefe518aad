#include "daemon/network/settings.h"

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

struct endpoint_text endpoint_format(struct endpoint endpoint)
{
	struct endpoint_text result;
	char host[64] = "?";
	char port[8] = "?";

	getnameinfo(&endpoint.any, endpoint.length, host, sizeof(host), port, sizeof(port),
		    NI_NUMERICHOST | NI_NUMERICSERV);
	snprintf(result.text, sizeof(result.text),
		 endpoint.any.sa_family == AF_INET6 ? "[%s]:%s" : "%s:%s", host, port);
	return result;
}

struct endpoint endpoint_of(int socket)
{
	struct endpoint endpoint = { .length = sizeof(endpoint.v6) };

	return getsockname(socket, &endpoint.any, &endpoint.length) ? (struct endpoint){ 0 }
								    : endpoint;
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

/* Whether listening on one makes the other "in use". */
static bool endpoints_clash(const struct endpoint *one, const struct endpoint *other)
{
	struct sockaddr_in6 first = endpoint_as_v6(one), second = endpoint_as_v6(other);

	return first.sin6_port && first.sin6_port == second.sin6_port &&
	       (address_covers(&first.sin6_addr, &second.sin6_addr) ||
		address_covers(&second.sin6_addr, &first.sin6_addr) ||
		(IN6_ARE_ADDR_EQUAL(&first.sin6_addr, &second.sin6_addr) &&
		 first.sin6_scope_id == second.sin6_scope_id));
}

bool endpoint_is_loopback(struct endpoint endpoint)
{
	struct in6_addr v6 = endpoint_as_v6(&endpoint).sin6_addr;

	return IN6_IS_ADDR_LOOPBACK(&v6) ||
	       (IN6_IS_ADDR_V4MAPPED(&v6) && v6.s6_addr[12] == IN_LOOPBACKNET);
}

static int address_check(const struct network_settings *settings, const char *key, const char *text,
			 struct endpoint *endpoint, struct failure *failure)
{
	if (!text)
		return 0;

	int error = endpoint_parse(endpoint, text, failure);

	if (error || settings->tls_cert || settings->allow_plain || endpoint_is_loopback(*endpoint))
		return error;
	return fail(failure, -EINVAL,
		    "the %s address %s is not loopback; give tls-cert, tls-key and tls-ca, or "
		    "allow-plain to show the statistics to anyone",
		    key, text);
}

struct tls_files network_settings_tls(const struct network_settings *settings)
{
	return (struct tls_files){ .paths = { settings->tls_cert, settings->tls_key,
					      settings->tls_ca, settings->tls_crl } };
}

int network_settings_check(const struct network_settings *settings, struct failure *failure)
{
	struct tls_files files = network_settings_tls(settings);
	struct endpoint framed = { 0 }, http = { 0 };
	int error = tls_files_check(&files, failure);

	error = error ?: address_check(settings, "listen", settings->listen, &framed, failure);
	error = error ?: address_check(settings, "http", settings->http, &http, failure);
	if (!error && endpoints_clash(&framed, &http))
		return fail(failure, -EINVAL,
			    "listen and http need a port each, but have %s and %s",
			    settings->listen, settings->http);
	return error;
}

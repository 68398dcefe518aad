#include "daemon/network/settings.h"

#include "daemon/network/endpoint.h"

#include <errno.h>

static int address_check(const struct network_settings *settings, const char *key, const char *text,
			 struct endpoint *endpoint, struct failure *failure)
{
	if (!text)
		return 0;

	int error = endpoint_parse(endpoint, text, failure);

	if (error || settings->tls_cert || settings->allow_plain || endpoint_is_loopback(endpoint))
		return error;
	return fail(failure, -EINVAL,
		    "the %s address %s is not loopback; give tls-cert, tls-key and tls-ca, or "
		    "allow-plain to show the statistics to anyone",
		    key, text);
}

int network_settings_check(const struct network_settings *settings, struct failure *failure)
{
	const char *missing = !settings->tls_cert  ? "tls-cert"
			      : !settings->tls_key ? "tls-key"
			      : !settings->tls_ca  ? "tls-ca"
						   : NULL;

	if (missing &&
	    (settings->tls_cert || settings->tls_key || settings->tls_ca || settings->tls_crl))
		return fail(failure, -EINVAL,
			    "TLS needs tls-cert, tls-key and tls-ca, but %s is missing", missing);

	struct endpoint framed = { 0 }, http = { 0 };
	int error = address_check(settings, "listen", settings->listen, &framed, failure)
			    ?: address_check(settings, "http", settings->http, &http, failure);

	if (!error && endpoints_clash(&framed, &http))
		return fail(failure, -EINVAL,
			    "listen and http need a port each, but have %s and %s",
			    settings->listen, settings->http);
	return error;
}

/* slubd has no OpenSSL, so it learns whether TLS files are usable from a trial: a gateway without
 * sockets, which loads them and is ended. No peer can reach that process, so the event loop may
 * wait for it. The serving gateway gets only files that have passed, and is never waited for. */
#include "daemon/network/network.h"

#include "base/clock.h"
#include "daemon/build-options.h"
#include "daemon/network/remote.h"
#include "daemon/util/child.h"
#include "daemon/util/log.h"
#include "proto/call.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <string.h>
#include <sys/wait.h>

#define TRIAL_TIMEOUT (10 * SECOND)
#define BIND_TIMEOUT SECOND

enum {
	SEND_BUFFER = 128 << 10, /* of each connection; the kernel doubles it */
};

struct network {
	int framed_socket;
	int http_socket;
	int program; /* the gateway's file, kept open so that an upgrade cannot replace it */
	bool secure;
	bool revokes;	    /* it has, or should have, revocation lists */
	bool barred;	    /* a reload has failed, so no request is served */
	struct frame setup; /* the last Setup that passed its trial */
	struct child gateway;
	struct remote remote;
	int64_t next_warning;
};

#define NETWORK_NONE       \
	((struct network){ \
		.framed_socket = -1, .http_socket = -1, .program = -1, .gateway = CHILD_NONE })

/* The paths are relative to slubd's own, so that an installed tree can be moved. */
static int program_open(struct network *network, struct failure *failure)
{
	char self[PATH_MAX] = "";

	if (!WITH_GATEWAY)
		return fail(failure, -EINVAL,
			    "this slubd was built without the gateway, which listen, http and TLS "
			    "need; build it with -Dgateway=true");
	if (readlink("/proc/self/exe", self, sizeof(self) - 1) < 0)
		return fail(failure, -errno, "cannot find the gateway without /proc/self/exe: %m");

	const char *path = dirname(self);
	AUTO_CLOSE int directory = open(path, O_PATH | O_CLOEXEC);

	network->program = openat(directory, GATEWAY_IN_BUILD, O_PATH | O_CLOEXEC);
	if (network->program < 0)
		network->program = openat(directory, GATEWAY_INSTALLED, O_PATH | O_CLOEXEC);
	if (network->program < 0)
		return fail(failure, -errno, "cannot find the gateway at %s/%s: %m", path,
			    GATEWAY_INSTALLED);
	return 0;
}

static int gateway_spawn(struct child *child, int program, const struct frame_fds *sockets)
{
	return child_spawn(child, program, (char *[]){ GATEWAY_NAME, NULL }, frame_of(NULL, 0),
			   sockets);
}

static int setup_try(int program, struct frame setup, struct failure *failure)
{
	__attribute__((cleanup(child_deinit))) struct child trial = CHILD_NONE;
	__attribute__((cleanup(frame_deinit))) struct frame frame = { 0 };
	int64_t deadline = clock_now() + TRIAL_TIMEOUT;
	int error = gateway_spawn(&trial, program, NULL);

	if (error)
		return fail(failure, error, "cannot start the gateway: %s",
			    child_spawn_failure(error));
	/* A gateway that has ended early may have left its reason to be read. */
	call_send_frame(trial.connection, &setup, deadline);
	error = call_receive_frame(trial.connection, &frame, NULL, deadline);

	Gateway__ToDaemon *message =
		error ? NULL : gateway__to_daemon__unpack(NULL, frame.length, frame.body);

	if (!message || message->body_case != GATEWAY__TO_DAEMON__BODY_NOTICE)
		error = fail(failure, -EIO, "the gateway does not answer; run %s to see why",
			     GATEWAY_NAME);
	else if (message->notice->error)
		error = fail(failure, -(int)message->notice->error, "%s", message->notice->text);
	if (message)
		gateway__to_daemon__free_unpacked(message, NULL);
	return error;
}

/* Replaces `network->setup`, unless the TLS files of `settings` fail their trial. */
static int setup_renew(struct network *network, const struct network_settings *settings,
		       struct failure *failure)
{
	__attribute__((cleanup(tls_files_deinit))) struct tls_files files =
		network_settings_tls(settings);
	Gateway__Setup setup = GATEWAY__SETUP__INIT;
	struct frame frame;
	int error = tls_files_read(&files, failure);

	if (error)
		return error;
	setup.framed = network->framed_socket >= 0;
	setup.http = network->http_socket >= 0;
	setup.checks_host = !files.count && endpoint_is_loopback(endpoint_of(network->http_socket));
	setup.n_tls_paths = setup.n_tls_texts = files.count;
	setup.tls_paths = (char **)files.paths;
	setup.tls_texts = files.texts;
	if (frame_pack(&frame, &TO_GATEWAY(SETUP, setup, &setup)->base, SIZE_MAX))
		return fail(failure, -ENOMEM, "no memory for the TLS files");
	error = setup_try(network->program, frame, failure);
	frame_deinit(error ? &frame : &network->setup);
	if (!error)
		network->setup = frame;
	return error;
}

static int network_prepare(struct network *network, const struct network_settings *settings,
			   struct failure *failure)
{
	network->revokes = settings->tls_crl != NULL;
	network->secure = settings->tls_cert && (settings->listen || settings->http);
	if (!settings->listen && !settings->http && !settings->tls_cert)
		return 0;
	return program_open(network, failure) ?: setup_renew(network, settings, failure);
}

int network_check(const struct network_settings *settings, struct failure *failure)
{
	struct network network = NETWORK_NONE;
	int error = network_settings_check(settings, failure)
			    ?: network_prepare(&network, settings, failure);

	frame_deinit(&network.setup);
	fd_closep(&network.program);
	return error;
}

static bool option_set(int socket, int level, int name, int value)
{
	return setsockopt(socket, level, name, &value, sizeof(value)) == 0;
}

/* The gateway of a daemon that has just been killed may hold the port for a moment longer. */
static bool socket_bind(int socket, const struct endpoint *endpoint)
{
	for (int64_t end = clock_now() + BIND_TIMEOUT;
	     bind(socket, &endpoint->any, endpoint->length) < 0; poll(NULL, 0, 10))
		if (errno != EADDRINUSE || clock_now() > end)
			return false;
	return true;
}

static int socket_obtain(int *fd, const char *address, int *passed, size_t passed_count,
			 struct failure *failure)
{
	struct endpoint wanted;
	int error = address ? endpoint_parse(&wanted, address, failure) : 0;

	if (!address || error)
		return error;

	struct endpoint_text name = endpoint_format(wanted);
	int family = wanted.any.sa_family;

	for (size_t at = 0; at < passed_count && *fd < 0; at++)
		if (strcmp(endpoint_format(endpoint_of(passed[at])).text, name.text) == 0)
			*fd = fd_take(&passed[at]);

	bool listens = *fd >= 0;

	if (!listens && (*fd = socket(family, SOCK_STREAM | SOCK_CLOEXEC, 0)) < 0)
		return fail(failure, -errno, "cannot listen on %s: %m%s", name.text,
			    getenv("LISTEN_FDS")
				    ? "; under systemd, add it to the socket unit as ListenStream="
				    : "");
	if (!listens)
		listens =
			option_set(*fd, SOL_SOCKET, SO_REUSEADDR, true) &&
			(family != AF_INET6 || option_set(*fd, IPPROTO_IPV6, IPV6_V6ONLY, false)) &&
			socket_bind(*fd, &wanted) && listen(*fd, SOMAXCONN) == 0;
	/* Connections inherit the two options, which the gateway's sandbox would not let it set. */
	if (!listens || !option_set(*fd, IPPROTO_TCP, TCP_NODELAY, true) ||
	    !option_set(*fd, SOL_SOCKET, SO_SNDBUF, SEND_BUFFER) ||
	    fcntl(*fd, F_SETFL, O_NONBLOCK) < 0)
		return fail(failure, -errno, "cannot listen on %s: %m", name.text);
	return 0;
}

int network_new(struct network **networkp, const struct network_settings *settings, int *passed,
		size_t passed_count, struct failure *failure)
{
	struct network *network = *networkp = malloc(sizeof(*network));

	if (!network)
		return fail(failure, -ENOMEM, "no memory for the network");
	*network = NETWORK_NONE;

	int error = network_settings_check(settings, failure);

	if (!error)
		error = socket_obtain(&network->framed_socket, settings->listen, passed,
				      passed_count, failure);
	if (!error)
		error = socket_obtain(&network->http_socket, settings->http, passed, passed_count,
				      failure);
	for (size_t at = 0; !error && at < passed_count; at++)
		if (passed[at] >= 0)
			error = fail(failure, -EPROTOTYPE,
				     "the socket unit listens on %s, which is the address of "
				     "neither listen nor http",
				     endpoint_format(endpoint_of(passed[at])).text);
	return error ?: network_prepare(network, settings, failure);
}

static void network_bar(struct network *network, bool barred)
{
	network->barred = barred;
	remote_send(&network->remote, TO_GATEWAY(BARRED, barred, barred));
}

/* `cause` is NULL for a gateway that served, and then ended. */
static void on_gateway_lost(void *context, const char *cause)
{
	struct network *network = context;
	int status = child_end(&network->gateway);
	/* systemd stops a service by sending SIGTERM to all of its processes. */
	bool expected = WIFSIGNALED(status) && WTERMSIG(status) == SIGTERM;

	child_replace(&network->gateway, cause || WIFEXITED(status));
	if (expected || !log_is_due(&network->next_warning))
		return;
	if (cause)
		log_warning("the network is not served until the gateway can start: %s", cause);
	else
		log_warning("the gateway has ended (%s), and is started again",
			    WIFEXITED(status) ? "it failed" : strsignal(WTERMSIG(status)));
}

static void on_gateway_due(int none, short what, void *context)
{
	struct network *network = context;
	struct frame_fds sockets = { .count = 0 };

	(void)none, (void)what;
	if (network->framed_socket >= 0)
		sockets.fds[sockets.count++] = network->framed_socket;
	if (network->http_socket >= 0)
		sockets.fds[sockets.count++] = network->http_socket;

	int error = gateway_spawn(&network->gateway, network->program, &sockets)
			    ?: remote_open(&network->remote, network->gateway.connection);

	if (error) {
		on_gateway_lost(network, child_spawn_failure(error));
		return;
	}
	/* The gateway serves from the Setup on, so it must know before whether it is barred. */
	network_bar(network, network->barred);
	remote_send_frame(&network->remote, &network->setup);
}

int network_start(struct network *network, struct event_base *events, struct heap *heap,
		  struct reporter *reporter, struct failure *failure)
{
	if (network->framed_socket < 0 && network->http_socket < 0)
		return 0;
	network->remote = (struct remote){ .events = events,
					   .heap = heap,
					   .reporter = reporter,
					   .read_only = !network->secure,
					   .lost = on_gateway_lost,
					   .context = network };
	if (child_init(&network->gateway, events, on_gateway_due, network))
		return fail(failure, -ENOMEM, "no memory for the network");
	on_gateway_due(-1, 0, network);
	if (network->framed_socket >= 0)
		log_info("serving the protocol at %s, %s",
			 endpoint_format(endpoint_of(network->framed_socket)).text,
			 network->secure ? "with mutual TLS" : "read-only");
	if (network->http_socket >= 0)
		log_info("serving HTTP at %s://%s/", network->secure ? "https" : "http",
			 endpoint_format(endpoint_of(network->http_socket)).text);
	return 0;
}

void network_stop(struct network *network)
{
	remote_close(&network->remote);
	child_deinit(&network->gateway);
	network->gateway = CHILD_NONE;
}

/* The old revocation lists would admit whoever has just been revoked. */
void network_miss_reload(struct network *network, const char *cause)
{
	if (!network->secure || !network->revokes)
		return;
	network_bar(network, true);
	log_error("the network serves nobody until a reload succeeds: %s", cause);
}

void network_reload(struct network *network, const struct network_settings *settings)
{
	struct failure failure;

	if (!network->secure || !settings->tls_cert) {
		network_miss_reload(network, "the configuration names no TLS files");
	} else if (setup_renew(network, settings, &failure) == 0) {
		remote_send_frame(&network->remote, &network->setup);
		network_bar(network, false);
		network->revokes = settings->tls_crl != NULL;
	} else if (settings->tls_crl || network->revokes) {
		network->revokes = true;
		network_miss_reload(network, failure.text);
	} else {
		log_warning("the certificates stay: %s", failure.text);
	}
}

void network_free(struct network *network)
{
	if (!network)
		return;
	network_stop(network);
	frame_deinit(&network->setup);
	fd_closep(&network->program);
	fd_closep(&network->framed_socket);
	fd_closep(&network->http_socket);
	free(network);
}

/* slub-gateway: the process that serves --listen and --http for slubd. It owns TCP, TLS, HTTP and
 * the page. Its standard input is a socket to slubd (proto/gateway.proto), which gives it the
 * listening sockets and the TLS files, and answers its requests. It never touches the heap. */
#include "base/stdio-fill.h"
#include "daemon/build-options.h"
#include "daemon/gateway/link.h"
#include "daemon/gateway/sandbox.h"
#include "proto/tls.h"

#include <errno.h>
#include <event2/event.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>

enum {
	NICENESS = 5, /* on a shared CPU, handshakes give way to slubd */
};

static struct frame_fds sockets; /* until they are served */
static int sandbox_error;

static int setup_apply(const Gateway__Setup *setup, struct failure *failure)
{
	struct tls_files files = { .count = MIN(setup->n_tls_texts, TLS_FILE_COUNT) };

	if (sandbox_error)
		return fail(failure, sandbox_error == -EINVAL ? -ENOSYS : sandbox_error,
			    "cannot put the gateway under seccomp: %s", strerror(-sandbox_error));
	for (size_t at = 0; at < files.count; at++) {
		files.paths[at] = setup->tls_paths[at];
		files.texts[at] = setup->tls_texts[at];
	}

	SSL_CTX *tls;
	int error = tls_context_new(&tls, &files, TLS_SERVER, failure);

	/* slubd ends a gateway that fails here. Until then, the old files must admit nobody. */
	links.failed |= error != 0;
	if (error)
		return error;
	SSL_CTX_free(links.tls);
	links.tls = tls;
	if (sockets.count && setup->framed)
		framed_listen(sockets.fds[0]);
	if (sockets.count && setup->http)
		http_listen(sockets.fds[sockets.count - 1], setup->checks_host);
	sockets.count = 0;
	return 0;
}

static void on_told(const Gateway__ToGateway *message)
{
	struct failure failure = { "" };

	if (message->body_case == GATEWAY__TO_GATEWAY__BODY_BARRED)
		links.barred = message->barred;
	else if (message->body_case == GATEWAY__TO_GATEWAY__BODY_SETUP)
		upstream_notify(GATEWAY__TOPIC__TOPIC_SETUP, setup_apply(message->setup, &failure),
				failure.text);
}

static void on_libevent_message(int severity, const char *message)
{
	if (severity >= EVENT_LOG_WARN)
		upstream_warn(GATEWAY__TOPIC__TOPIC_LIBEVENT, "libevent: %s", message);
}

int main(void)
{
	__attribute__((cleanup(frame_deinit))) struct frame first = { 0 };

	stdio_fill();
	if (frame_receive(&first, STDIN_FILENO, 0, &sockets)) {
		fputs(GATEWAY_NAME ": slubd starts this program itself, for --listen and --http\n",
		      stderr);
		return EXIT_FAILURE;
	}
	prctl(PR_SET_NAME, GATEWAY_NAME);
	/* The end of the connection would not end a gateway that is stopped or stuck. */
	prctl(PR_SET_PDEATHSIG, SIGKILL);
	signal(SIGPIPE, SIG_IGN);
	/* slubd waits for a gateway that has no sockets. */
	if (sockets.count)
		setpriority(PRIO_PROCESS, 0, getpriority(PRIO_PROCESS, 0) + NICENESS);
	/* OpenSSL would open its configuration at the first use, when that is forbidden. */
	must(OPENSSL_init_ssl(OPENSSL_INIT_LOAD_CONFIG, NULL));
	links_init();
	upstream_init(links.events, STDIN_FILENO, on_told);
	event_set_log_callback(on_libevent_message);
	sandbox_error = sandbox_enter();
	event_base_dispatch(links.events);
	return EXIT_FAILURE;
}

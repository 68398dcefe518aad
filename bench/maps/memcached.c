/* A private memcached on a Unix socket, with a thread for each CPU. A call is one write and one
 * read of its text protocol, so no client library adds to the time. */
#include "bench/maps/store.h"
#include "bench/support/process.h"
#include "bench/support/scratch.h"

#include <err.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>

#define PATIENCE (30 * SECOND)
#define APPEND(end, text) mempcpy(end, text, sizeof(text) - 1)

static struct sockaddr_un address = { .sun_family = AF_UNIX };
static int server;

/* Returns -1 if nothing listens yet. */
static int server_connect(void)
{
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);

	if (fd < 0)
		err(EXIT_FAILURE, "cannot make a socket");
	if (connect(fd, (const void *)&address, sizeof(address)) == 0)
		return fd;
	close(fd);
	return -1;
}

void store_start(uint32_t entries)
{
	/* It ignores --user unless it is root. Becoming another user would make it outlive us. */
	const char *argv[] = { "/usr/bin/env",	      "memcached",
			       "--user=root",	      "--threads=2",
			       "--memory-limit=2048", "--unix-socket",
			       address.sun_path,      NULL };
	int64_t deadline = clock_now() + PATIENCE;
	int fd;

	(void)entries;
	if (snprintf(address.sun_path, sizeof(address.sun_path), "%s/socket", scratch_new(NULL)) >=
	    (int)sizeof(address.sun_path))
		errx(EXIT_FAILURE, "$TMPDIR is too long for a socket's path");
	for (pid_t pid = process_spawn(argv, STDERR_FILENO); (fd = server_connect()) < 0;) {
		process_expect_alive(pid, "memcached");
		if (clock_now() > deadline)
			errx(EXIT_FAILURE, "memcached does not listen");
		sleep_for(MILLISECOND);
	}
	close(fd);
}

void store_join(void)
{
	server = server_connect();
	if (server < 0)
		errx(EXIT_FAILURE, "cannot connect to memcached");
}

/* A reply is short enough to come in one piece, and any but the expected one has another length. */
static void server_ask(const char *request, const char *end, char *reply, size_t length)
{
	if (write(server, request, (size_t)(end - request)) != end - request ||
	    read(server, reply, length + 1) != (ssize_t)length)
		errx(EXIT_FAILURE, "memcached did not answer %.20s as expected", request);
}

void store_set(const struct key *key, const struct value *value)
{
	char request[128], reply[sizeof("STORED\r\n")];
	char *end = mempcpy(APPEND(request, "set "), key, sizeof(*key));

	end = mempcpy(APPEND(end, " 0 0 64\r\n"), value, sizeof(*value));
	server_ask(request, APPEND(end, "\r\n"), reply, sizeof(reply) - 1);
}

void store_get(const struct key *key, struct value *value)
{
	const size_t header = strlen("VALUE  0 64\r\n") + sizeof(*key);
	char request[32], reply[128];
	char *end = mempcpy(APPEND(request, "get "), key, sizeof(*key));

	server_ask(request, APPEND(end, "\r\n"), reply,
		   header + sizeof(*value) + strlen("\r\nEND\r\n"));
	memcpy(value, reply + header, sizeof(*value));
}

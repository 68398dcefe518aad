/* A pre-fork server whose key-value cache is a map, and so outlives all its processes. A worker
 * that is killed or stopped in a request blocks no other, and leaks nothing. */
#include <err.h>
#include <errno.h>
#include <signal.h>
#include <slub.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#define MUST(call) ((call) ? (void)0 : errx(1, "%s", slub_last_error()))

enum {
	WORKERS = 4,
	ENTRIES = 4096,
	MAX_BYTES = 4 << 20,
	MAX_REQUEST = 2048,
};

static slub_heap *heap;
static slub_map *cache;

static bool reply(int client, const char *word, const void *bytes, size_t length)
{
	struct iovec parts[] = { { (void *)word, strlen(word) }, { (void *)bytes, length } };

	return writev(client, parts, 2) > 0;
}

static bool reply_error(int client, const char *cause)
{
	return reply(client, "error: ", cause, strlen(cause));
}

static bool reply_outcome(int client, int error, const char *success)
{
	if (error && error != -ENOENT)
		return reply_error(client, slub_last_error());
	return reply(client, error ? "missing" : success, "", 0);
}

/* A request is one packet: "get KEY", "delete KEY" or "set KEY VALUE". */
static bool request_answer(int client, char *rest)
{
	const char *verb = strsep(&rest, " "), *key = strsep(&rest, " ");
	struct slub_entry entry;
	int error;

	if (key && rest && !strcmp(verb, "set")) {
		error = slub_map_set(cache, key, strlen(key), rest, strlen(rest), NULL);
		return reply_outcome(client, error, "stored");
	}
	if (key && !rest && !strcmp(verb, "delete"))
		return reply_outcome(client, slub_map_delete(cache, key, strlen(key), 0),
				     "deleted");
	if (!key || rest || strcmp(verb, "get"))
		return reply_error(client, "expected get KEY, delete KEY or set KEY VALUE");
	error = slub_map_get(cache, key, strlen(key), &entry);
	if (error)
		return reply_outcome(client, error, "");

	/* The value is sent from where it lies. It stays whole even if it is evicted meanwhile. */
	bool is_sent = reply(client, "found ", entry.value, entry.length);

	slub_map_release(cache, &entry);
	return is_sent;
}

static void client_serve(int client)
{
	const struct timeval idle = { .tv_sec = 10 };
	char request[MAX_REQUEST + 2];
	ssize_t length;

	setsockopt(client, SOL_SOCKET, SO_RCVTIMEO, &idle, sizeof(idle));
	setsockopt(client, SOL_SOCKET, SO_SNDTIMEO, &idle, sizeof(idle));
	do {
		do
			length = read(client, request, sizeof(request) - 1);
		while (length < 0 && errno == EINTR); /* after a SIGSTOP */
		request[length > 0 ? length : 0] = '\0';
	} while (length > MAX_REQUEST ? reply_error(client, "a request has at most 2,048 bytes")
				      : length > 0 && request_answer(client, request));
	close(client);
}

static void worker_start(int listener)
{
	pid_t server = getpid(), worker = fork();

	if (worker < 0)
		err(1, "cannot fork");
	if (worker)
		return;
	if (prctl(PR_SET_PDEATHSIG, SIGKILL) || getppid() != server)
		_exit(1);
	/* A forked child needs the daemon once, for an identity. */
	MUST(!slub_set_timeout(heap, -1) && slub_self(heap));
	dprintf(STDOUT_FILENO, "worker %d is ready\n", getpid());
	for (int client; (client = accept(listener, NULL, NULL)) >= 0;)
		client_serve(client);
	err(1, "cannot accept");
}

static void server_run(int listener, const struct sockaddr_un *address)
{
	struct stat file;
	int status;

	if (!lstat(address->sun_path, &file) && S_ISSOCK(file.st_mode))
		unlink(address->sun_path); /* a dead server's */
	if (bind(listener, (const void *)address, sizeof(*address)) || listen(listener, SOMAXCONN))
		err(1, "cannot listen at %s", address->sun_path);
	signal(SIGPIPE, SIG_IGN);
	for (int count = 0; count < WORKERS; count++)
		worker_start(listener);
	while (wait(&status) > 0 && WIFSIGNALED(status))
		worker_start(listener);
	errx(1, "a worker has failed");
}

static int client_ask(int server, const char *request)
{
	char reply[MAX_REQUEST + 2] = "";

	if (!*request || write(server, request, strlen(request)) < 0 ||
	    read(server, reply, sizeof(reply) - 1) <= 0)
		errx(1, "the request got no answer");
	puts(reply);
	return !strncmp(reply, "error", 5);
}

int main(int argc, char **argv)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };

	if (argc != 3)
		errx(2, "usage: cache SOCKET serve | 'set KEY VALUE' | 'get KEY' | 'delete KEY' | "
			"clear");
	if (strlen(argv[1]) >= sizeof(address.sun_path))
		errx(2, "a socket's path has at most %zu bytes", sizeof(address.sun_path) - 1);
	memcpy(address.sun_path, argv[1], strlen(argv[1]));

	int fd = socket(AF_UNIX, SOCK_SEQPACKET, 0);
	bool is_served = !connect(fd, (const void *)&address, sizeof(address));

	if (strcmp(argv[2], "serve") && strcmp(argv[2], "clear")) {
		if (!is_served)
			err(1, "no server at %s", argv[1]);
		return client_ask(fd, argv[2]);
	}
	if (is_served || (errno != ENOENT && errno != ECONNREFUSED))
		errx(1, "%s: %s", argv[1], is_served ? "a server is running" : strerror(errno));
	MUST(heap = slub_connect(NULL, 0));
	MUST(cache = slub_map_open(heap, "cache", ENTRIES, MAX_BYTES, SLUB_EVICT));
	if (!strcmp(argv[2], "serve"))
		server_run(fd, &address);
	MUST(!slub_map_destroy(cache));
	slub_disconnect(heap);
	return 0;
}

/* A pre-fork server whose key-value cache lives in the heap, and so outlives all its processes.
 *
 * Theory: the table is an array of refs, and a key has one slot in it. There is no lock.
 * Invariant: each entry that the heap owns has its ref in a slot. A stale ref is an empty slot.
 * Storing:   free the slot's entry, swap the new ref in, and only then give the entry to the heap.
 * Reading:   hold the entry, which never changes, so that an eviction cannot reuse its memory.
 * Crash:     an entry that was not given yet dies with its worker, and so does a hold. */
#include <err.h>
#include <errno.h>
#include <signal.h>
#include <slub.h>
#include <stdatomic.h>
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
	SLOTS = 8 * ENTRIES,
	KEY_SIZE = 64,
	VALUE_SIZE = 956
};

struct entry {
	atomic_bool was_read; /* since the clock's hand last passed */
	char key[KEY_SIZE];
	char value[VALUE_SIZE];
};

struct table {
	atomic_uint hand;
	_Atomic slub_ref slots[SLOTS];
};

static slub_heap *heap;
static slub_cache *entries;
static struct table *table;

static void table_open(void)
{
	MUST(heap = slub_connect(NULL, 0));
	MUST(table = slub_object_open(heap, "cache.table", sizeof(*table)));
	MUST(entries = slub_cache_create(heap, "cache.entries", sizeof(struct entry), 0,
					 SLUB_NO_MERGE, NULL));
	/* The limit bounds the memory; with the reserve, no request needs the daemon. */
	MUST(!slub_cache_reserve(entries, ENTRIES) && !slub_cache_set_limit(entries, ENTRIES));
}

static void table_clear(void)
{
	for (size_t slot = 0; slot < SLOTS; slot++)
		slub_free_ref(heap, table->slots[slot]);
	MUST(!slub_free(heap, table) && !slub_cache_destroy(entries));
}

static _Atomic slub_ref *slot_of(const char *key)
{
	uint32_t hash = 2166136261; /* FNV-1a */

	for (; *key; key++)
		hash = (hash ^ (uint8_t)*key) * 16777619;
	return &table->slots[(hash ^ hash >> 15) % SLOTS];
}

/* Until there is room, the clock's hand evicts entries that were not read since its last round. */
static struct entry *entry_new(void)
{
	struct entry *entry = slub_cache_alloc(entries, SLUB_NOWAIT);

	for (size_t step = 0; !entry && step < 2 * SLOTS; step++) {
		slub_ref ref = table->slots[table->hand++ % SLOTS];
		struct entry *old = slub_hold(heap, ref);

		if (!old)
			continue;

		bool evicted = !atomic_exchange(&old->was_read, false) && !slub_free_ref(heap, ref);

		slub_release(heap, ref);
		if (evicted)
			entry = slub_cache_alloc(entries, SLUB_NOWAIT);
	}
	return entry;
}

static const char *table_set(const char *key, const char *value)
{
	if (strlen(key) >= KEY_SIZE || strlen(value) >= VALUE_SIZE)
		return "error: a key has at most 63 bytes, and a value 955";

	struct entry *entry = entry_new();

	if (!entry)
		return "error: no room";
	entry->was_read = false;
	memcpy(entry->key, key, strlen(key) + 1);
	memcpy(entry->value, value, strlen(value) + 1);

	_Atomic slub_ref *slot = slot_of(key);
	slub_ref ref = slub_ref_of(heap, entry), old = *slot;

	do
		slub_free_ref(heap, old);
	while (!atomic_compare_exchange_strong(slot, &old, ref));
	slub_give_ref(heap, ref, SLUB_HEAP); /* fails if it has been evicted already */
	return "stored";
}

static bool reply(int client, const char *word, const char *text)
{
	struct iovec parts[] = { { (void *)word, strlen(word) }, { (void *)text, strlen(text) } };

	return writev(client, parts, 2) > 0;
}

/* A request is one packet: "get KEY", "delete KEY" or "set KEY VALUE". */
static bool request_answer(int client, char *rest)
{
	const char *verb = strsep(&rest, " "), *key = strsep(&rest, " ");
	bool is_get = !strcmp(verb, "get"), is_sent;

	if (key && rest && !strcmp(verb, "set"))
		return reply(client, table_set(key, rest), "");
	if (!key || rest || (!is_get && strcmp(verb, "delete")))
		return reply(client, "error: ", "expected get KEY, delete KEY or set KEY VALUE");

	slub_ref ref = *slot_of(key);
	struct entry *entry = slub_hold(heap, ref);

	if (!entry || strcmp(entry->key, key)) {
		is_sent = reply(client, "missing", "");
	} else if (is_get) {
		entry->was_read = true;
		is_sent = reply(client, "found ", entry->value);
	} else {
		is_sent = reply(client, slub_free_ref(heap, ref) ? "missing" : "deleted", "");
	}
	if (entry)
		slub_release(heap, ref);
	return is_sent;
}

static void client_serve(int client)
{
	const struct timeval idle = { .tv_sec = 10 };
	char request[2 * sizeof(struct entry)];
	ssize_t length;

	setsockopt(client, SOL_SOCKET, SO_RCVTIMEO, &idle, sizeof(idle));
	setsockopt(client, SOL_SOCKET, SO_SNDTIMEO, &idle, sizeof(idle));
	do {
		do
			length = read(client, request, sizeof(request) - 1);
		while (length < 0 && errno == EINTR); /* after a SIGSTOP */
		request[length > 0 ? length : 0] = '\0';
	} while (length > 0 && request_answer(client, request));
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
	char reply[sizeof(struct entry)] = "";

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
	table_open();
	if (!strcmp(argv[2], "serve"))
		server_run(fd, &address);
	table_clear();
	slub_disconnect(heap);
	return 0;
}

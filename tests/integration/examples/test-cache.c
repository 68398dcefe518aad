/* examples/cache.c */
#include "tests/integration/examples/party.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
	WORKERS = 4,
	ENTRIES = 4096,
	KEYS = 2 * ENTRIES,
	REPLY_SIZE = 1024
};

/* What a key's value may be: that of the last store that was answered, or of one begun since. */
struct history {
	uint32_t answered;
	uint32_t begun;
};

static struct slubd *slubd;
static struct sockaddr_un address = { .sun_family = AF_UNIX };
static struct party server;
static FILE *announcements;
static pid_t workers[WORKERS];
static struct history *histories;

static pid_t worker_await(void)
{
	char line[64];

	assert_non_null(fgets(line, sizeof(line), announcements));
	return (pid_t)strtol(line + strlen("worker "), NULL, 10);
}

static void worker_replace(size_t which)
{
	int status;

	must(kill(workers[which], SIGKILL));
	waitpid(workers[which], &status, __WALL); /* the server learns of it after a tracer */
	workers[which] = worker_await();
}

static void server_start(void)
{
	static const char *const arguments[] = { address.sun_path, "serve", NULL };
	int ends[2];

	must(pipe2(ends, O_CLOEXEC));
	server = (struct party){ .arguments = arguments, .out = ends[1] };
	party_start(&server);
	close(ends[1]);
	announcements = fdopen(ends[0], "r");
	assert_non_null(announcements);
	for (size_t which = 0; which < WORKERS; which++)
		workers[which] = worker_await();
}

/* Its workers become this process's children, and must die by themselves. */
static void server_kill(void)
{
	child_kill(server.pid);
	for (size_t which = 0; which < WORKERS; which++)
		wait_until(must(waitpid(workers[which], NULL, WNOHANG)));
	fclose(announcements);
}

static void cache_start(void)
{
	must(prctl(PR_SET_CHILD_SUBREAPER, 1));
	slubd = example_slubd_start(ARGS("--size", "64M", "--hugepages", "off"));
	snprintf(address.sun_path, sizeof(address.sun_path), "%s/cache", slubd->directory);
	histories = shared_new(KEYS * sizeof(*histories));
	server_start();
}

static int server_connect(void)
{
	const struct timeval patience = { .tv_sec = PATIENCE / SECOND };
	int fd = must(socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0));

	must(setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)));
	must(connect(fd, (const void *)&address, sizeof(address)));
	return fd;
}

/* NULL if the worker has died. */
static const char *reply_read(int fd)
{
	static char reply[REPLY_SIZE];
	ssize_t length = read(fd, reply, sizeof(reply) - 1);

	if (!length || (length < 0 && errno == ECONNRESET))
		return NULL;
	reply[must(length)] = '\0';
	return reply;
}

/* Its length and its bytes depend on both numbers. */
static const char *value_of(size_t key, uint32_t version)
{
	static char value[900];
	size_t start = (size_t)snprintf(value, sizeof(value), "%u of %zu ", version, key);
	size_t padding = (key * 31 + version * 97) % 800;

	memset(value + start, 'a' + (int)((key + version) % 26), padding);
	value[start + padding] = '\0';
	return value;
}

static void set_begin(int fd, size_t key)
{
	dprintf(fd, "set key%zu %s", key, value_of(key, ++histories[key].begun));
}

static bool key_set(int fd, size_t key)
{
	set_begin(fd, key);

	const char *reply = reply_read(fd);

	if (!reply)
		return false;
	assert_string_equal(reply, "stored");
	histories[key].answered = histories[key].begun;
	return true;
}

/* The version that was found, 0 for a miss, and -1 if the worker has died. */
static long key_get(int fd, size_t key)
{
	uint32_t oldest = histories[key].answered;

	dprintf(fd, "get key%zu", key);

	const char *reply = reply_read(fd);

	if (!reply || !strcmp(reply, "missing"))
		return reply ? 0 : -1;

	uint32_t version = (uint32_t)strtoul(reply + strlen("found "), NULL, 10);

	assert_string_equal(reply + strlen("found "), value_of(key, version));
	assert_in_range(version, oldest, histories[key].begun);
	return version;
}

static void keys_set(size_t first, size_t end)
{
	int fd = server_connect();

	for (size_t key = first; key < end; key++)
		assert_true(key_set(fd, key));
	close(fd);
}

static size_t keys_count(size_t first, size_t end)
{
	int fd = server_connect();
	size_t found = 0;

	for (size_t key = first; key < end; key++)
		found += must(key_get(fd, key)) > 0;
	close(fd);
	return found;
}

static uint64_t objects_count(void)
{
	assert_check_passes(slubd);

	json_object *caches = json_member(slubctl_json(slubd, ARGS("slabinfo")), "caches");
	uint64_t count = 0;

	for (size_t at = 0; at < json_object_array_length(caches); at++)
		count += json_number(json_object_array_get_idx(caches, at), "active_objects");
	return count;
}

/* Every entry can be found, so none is leaked and no key has two. */
static void cache_finish(void)
{
	assert_check_passes(slubd); /* this finishes a dead worker's store */

	size_t found = keys_count(0, KEYS);

	wait_until(objects_count() == found);
	server_kill();
	assert_check_passes(slubd);
	example_expect(0, "", ARGS(address.sun_path, "clear"));
	assert_heap_all_free(slubd);
}

struct load {
	uint64_t random;
	size_t parity; /* of the keys that this client stores; it reads all */
	_Atomic uint64_t answers;
	_Atomic bool should_end;
};

static void load_run(void *context)
{
	struct load *load = context;

	while (!load->should_end) {
		int fd = server_connect();

		for (bool alive = true; alive && !load->should_end; load->answers += alive) {
			size_t range = random_below(&load->random, 2) ? KEYS : 4;
			size_t key = random_below(&load->random, range);

			alive = key % 2 == load->parity ? key_set(fd, key) : key_get(fd, key) >= 0;
		}
		close(fd);
	}
}

static void test_values_are_right_whoever_is_killed_or_stopped(void)
{
	struct load *loads = shared_new(2 * sizeof(*loads));
	uint64_t random = random_seed(1);
	pid_t clients[2];

	cache_start();
	keys_set(0, KEYS);
	for (size_t at = 0; at < 2; at++) {
		loads[at] = (struct load){ .random = random_next(&random), .parity = at };
		clients[at] = child_start(load_run, &loads[at]);
	}
	for (int round = 0; round < 60; round++) {
		size_t victim = random_below(&random, WORKERS);
		uint64_t goal = loads[0].answers + loads[1].answers + 100;

		must(kill(workers[victim], SIGSTOP));
		wait_until(loads[0].answers + loads[1].answers > goal);
		worker_replace(victim);
		if (!random_below(&random, 12))
			slubd_restart(slubd);
	}
	for (size_t at = 0; at < 2; at++) {
		loads[at].should_end = true;
		child_join(clients[at]);
	}
	cache_finish();
}

static bool worker_is_in_read(pid_t worker)
{
	char *call = file_read(text_format("/proc/%d/syscall", worker));
	bool is_in_read = *call != 'r' && strtol(call, NULL, 10) == SYS_read;

	free(call);
	return is_in_read;
}

static size_t worker_find_reading(void)
{
	size_t which = 0;

	wait_until(worker_is_in_read(workers[++which % WORKERS]));
	return which % WORKERS;
}

/* Kills a worker `steps` instructions into a store, or once it has answered; returns how many. */
static uint64_t set_cut_short(size_t key, uint64_t steps)
{
	int fd = server_connect(), status;
	uint64_t taken = 0;
	char byte;

	assert_true(key_set(fd, 0)); /* so that symbols are bound */

	size_t which = worker_find_reading();

	must(ptrace(PTRACE_SEIZE, workers[which], NULL, NULL));
	must(ptrace(PTRACE_INTERRUPT, workers[which], NULL, NULL));
	must(waitpid(workers[which], &status, __WALL));
	set_begin(fd, key);
	for (; taken < steps && recv(fd, &byte, 1, MSG_DONTWAIT) < 0; taken++) {
		must(ptrace(PTRACE_SINGLESTEP, workers[which], NULL, NULL));
		must(waitpid(workers[which], &status, __WALL));
	}
	worker_replace(which);
	close(fd);
	return taken;
}

static void test_a_store_that_is_cut_short_anywhere_loses_and_leaks_nothing(void)
{
	enum {
		MOST_KILLS = 100,
		ALL_STEPS = 30000
	}; /* a step takes two context switches */
	uint64_t random = random_seed(1);

	/* A single step aborts a restartable sequence, so each store would refill a list in vain.
	 */
	must(setenv("GLIBC_TUNABLES", "glibc.pthread.rseq=0", true));
	cache_start();
	must(unsetenv("GLIBC_TUNABLES"));
	keys_set(0, MOST_KILLS + 2);

	uint64_t steps = set_cut_short(1, UINT64_MAX);

	assert_true(steps > 100);

	size_t kills = MIN(2 + 2 * ALL_STEPS / steps, MOST_KILLS);

	for (size_t at = 0; at < kills; at++)
		set_cut_short(2 + at, (at * steps + random_below(&random, steps)) / kills);
	assert_int_equal(keys_count(2, kills + 2), kills);
	cache_finish();
}

static void test_eviction_spares_what_is_read_and_a_restart_keeps_the_rest(void)
{
	enum {
		POPULAR = 100
	};

	cache_start();
	keys_set(0, POPULAR);
	for (size_t key = POPULAR; key < KEYS; key += 500) {
		keys_count(0, POPULAR);
		keys_set(key, MIN(key + 500, KEYS));
	}
	slubd_kill(slubd); /* no get needs it */
	assert_int_equal(keys_count(0, POPULAR), POPULAR);
	assert_int_equal(keys_count(0, KEYS), ENTRIES);
	server_kill();
	slubd_restart(slubd);
	server_start();
	assert_int_equal(keys_count(0, KEYS), ENTRIES);
	cache_finish();
}

static void test_the_client_prints_answers_and_errors(void)
{
	const char *path = address.sun_path;

	cache_start();
	example_expect(0, "stored\n", ARGS(path, "set name two words"));
	example_expect(0, "found two words\n", ARGS(path, "get name"));
	example_expect(0, "stored\n", ARGS(path, text_format("set name %02039d", 7)));
	example_expect(0, text_format("found %02039d\n", 7), ARGS(path, "get name"));
	example_expect(0, "deleted\n", ARGS(path, "delete name"));
	example_expect(0, "missing\n", ARGS(path, "get name"));
	example_expect(1, "error: expected", ARGS(path, "set name"));
	example_expect(1, "1 to 1,024 bytes", ARGS(path, text_format("set %01025d value", 0)));
	example_expect(1, "at most 2,048 bytes", ARGS(path, text_format("set name %09000d", 0)));
	example_expect(1, "a server is running", ARGS(path, "serve"));
	example_expect(1, "a server is running", ARGS(path, "clear"));
	cache_finish();
	example_expect(1, "no server", ARGS(path, "get name"));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_values_are_right_whoever_is_killed_or_stopped),
		TEST(test_a_store_that_is_cut_short_anywhere_loses_and_leaks_nothing),
		TEST(test_eviction_spares_what_is_read_and_a_restart_keeps_the_rest),
		TEST(test_the_client_prints_answers_and_errors),
	};

	support_init(&argc, argv);
	signal(SIGPIPE, SIG_IGN);
	return support_run(argv[1], tests);
}

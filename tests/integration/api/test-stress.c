/* Sixteen processes with several threads each, half of them without rseq, pass stamped objects
 * around while the daemon checks and shrinks. A table outside the heap marks what is allocated. */
#include "tests/support/client.h"

#include <pthread.h>

#define DURATION (2 * SECOND)

enum {
	PROCESSES = 16,
	THREADS = 3,
	MAILBOXES = 256,
	KEPT = 64,
	MARKS = 1 << 27, /* one for each 16 bytes of the heap's largest size, and to spare */
};

struct board {
	uint64_t seed;
	bool stop;
	bool drained;
	unsigned idle_threads;
	uint64_t received[PROCESSES];
	slub_ref mailboxes[MAILBOXES];
	uint8_t marks[MARKS];
};

struct parcel {
	uint64_t size;
	uint64_t stamp;
	uint8_t body[];
};

static struct board *board;
static slub_heap *heap;
static slub_cache *cache;
static unsigned process;

static uint8_t *mark_of(const struct parcel *parcel)
{
	uint64_t index = slub_offset_of(heap, parcel) / 16;

	assert_true(index < MARKS);
	return &board->marks[index];
}

static struct parcel *parcel_new(uint64_t *random)
{
	unsigned flags = random_below(random, 8) ? 0 : SLUB_PERSIST;
	bool cached = !random_below(random, 4);
	size_t size = cached ? 184 : random_size(random, random_below(random, 200) ? 10 : 20);
	struct parcel *parcel = cached ? got(slub_cache_alloc(cache, flags))
				       : got(slub_alloc(heap, sizeof(*parcel) + size, flags));

	if (exchange(mark_of(parcel), 1))
		fail_msg("the object at %#" PRIx64 " has two owners", slub_offset_of(heap, parcel));
	*parcel = (struct parcel){ size, random_next(random) };
	stamp_write(parcel->body, size, parcel->stamp);
	return parcel;
}

static void parcel_retire(struct parcel *parcel)
{
	assert_true(stamp_holds(parcel->body, parcel->size, parcel->stamp));
	assert_true(exchange(mark_of(parcel), 0));
}

static void parcel_free(struct parcel *parcel)
{
	if (parcel)
		parcel_retire(parcel);
	assert_ok(slub_free(heap, parcel));
}

/* Hands `parcel` on, and returns what was in the mailbox, if anything. */
static struct parcel *parcel_swap(struct parcel *parcel, uint64_t *random)
{
	slub_ref ref = random_below(random, 2) ? got(slub_ref_of(heap, parcel))
					       : got(slub_give(heap, parcel, SLUB_HEAP));

	ref = exchange(&board->mailboxes[random_below(random, MAILBOXES)], ref);
	if (!ref)
		return NULL;
	__atomic_fetch_add(&board->received[process], 1, __ATOMIC_RELAXED);
	if (random_below(random, 2))
		return got(slub_take(heap, ref));
	parcel_retire(got(slub_peek(heap, ref)));
	assert_ok(slub_free_ref(heap, ref));
	return NULL;
}

static void *work(void *random)
{
	struct parcel *kept[KEPT] = { 0 };

	while (!load_relaxed(&board->stop)) {
		struct parcel **parcel = &kept[random_below(random, KEPT)];

		if (!*parcel) {
			*parcel = parcel_new(random);
		} else if (random_below(random, 3)) {
			parcel_free(*parcel);
			*parcel = NULL;
		} else {
			*parcel = parcel_swap(*parcel, random);
		}
	}
	for (size_t i = 0; i < KEPT; i++)
		parcel_free(kept[i]);
	__atomic_fetch_add(&board->idle_threads, 1, __ATOMIC_SEQ_CST);
	return NULL;
}

static int worker_main(const char *socket, const char *board_path, const char *number)
{
	pthread_t threads[THREADS];
	uint64_t randoms[THREADS];

	board = shared_open(board_path, sizeof(*board));
	process = (unsigned)strtoul(number, NULL, 10);
	heap = client_new(&(struct slubd){ .socket = socket });
	cache = got(slub_cache_create(heap, "parcel", 200, 0, 0, NULL));
	for (unsigned i = 0; i < THREADS; i++) {
		randoms[i] = board->seed * 1000 + process * THREADS + i;
		assert_int_equal(pthread_create(&threads[i], NULL, work, &randoms[i]), 0);
	}
	for (unsigned i = 0; i < THREADS; i++)
		assert_int_equal(pthread_join(threads[i], NULL), 0);
	/* Its objects in the mailboxes would die with it. */
	wait_until(load_acquire(&board->drained));
	support_finish();
	return 0;
}

static void assert_all_alive(const pid_t *workers)
{
	for (unsigned i = 0; i < PROCESSES; i++)
		if (child_has_ended(workers[i]))
			fail_msg("worker %u ended with %d", i, child_wait(workers[i]));
}

static bool all_have_received(const pid_t *workers)
{
	assert_all_alive(workers);
	for (unsigned i = 0; i < PROCESSES; i++)
		if (load_relaxed(&board->received[i]) < 1000)
			return false;
	return true;
}

static void test_no_object_has_two_owners(void)
{
	struct slubd *slubd = expect_all_free(slubd_start(ARGS("--size", "256M")));
	const char *board_path = text_format("%s/board", temp_memory_dir());
	pid_t workers[PROCESSES];
	int direct = 0;

	board = shared_open(board_path, sizeof(*board));
	board->seed = random_seed(1);
	for (unsigned i = 0; i < PROCESSES; i++)
		workers[i] = child_start_self(
			i % 2, ARGS("--worker", slubd->socket, board_path, text_format("%u", i)));
	wait_until(all_have_received(workers));
	for (int64_t end = clock_now() + DURATION; clock_now() < end; assert_all_alive(workers)) {
		assert_check_passes(slubd);
		slubctl_json(slubd, ARGS("shrink"));
	}

	json_object *clients = json_member(slubctl_json(slubd, ARGS("clients")), "clients");

	for (unsigned i = 0; i < PROCESSES; i++)
		direct +=
			!strcmp(json_text(json_object_array_get_idx(clients, i), "path"), "direct");
	assert_int_equal(direct, have_rseq() ? PROCESSES / 2 : PROCESSES);

	store_release(&board->stop, true);
	wait_until(load_acquire(&board->idle_threads) == PROCESSES * THREADS);
	heap = client_new(slubd);
	for (size_t i = 0; i < MAILBOXES; i++)
		if (board->mailboxes[i])
			parcel_free(got(slub_take(heap, board->mailboxes[i])));
	/* Before any death, which would hide a leak. */
	assert_heap_all_free(slubd);
	store_release(&board->drained, true);
	for (unsigned i = 0; i < PROCESSES; i++)
		child_join(workers[i]);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = { TEST(test_no_object_has_two_owners) };

	support_init(&argc, argv);
	if (argc == 5 && !strcmp(argv[1], "--worker"))
		return worker_main(argv[2], argv[3], argv[4]);
	return support_run(argv[1], tests);
}

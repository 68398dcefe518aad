#include "tests/platform/surroundings/workload.h"

#include <sys/prctl.h>

enum {
	WORKERS = 4,
	KILLS = 24,
	KILLS_PER_DAEMON = 6,
	STEPS_BETWEEN_KILLS = 300,
	KEPT_OBJECTS = 64,
	MAX_SHIFT = 19,
	ANCHOR_SIZE = 5000,
};

/* In shared memory. */
struct worker {
	const struct surroundings *surroundings;
	slub_heap *heap;
	slub_channel *channel;
	uint64_t random;
	pid_t pid;
	bool fills; /* it begins by taking all the memory that it can get */
	uint64_t steps;
	uint64_t received;
	char refusal[512];
};

/* An object says how to check it, so that any receiver can. */
struct item {
	uint64_t size;
	uint64_t stamp;
	char bytes[];
};

static struct item *item_new(struct worker *worker)
{
	size_t size = random_size(&worker->random, MAX_SHIFT);
	struct item *item = slub_alloc(worker->heap, sizeof(*item) + size, 0);

	if (!item) {
		assert_int_equal(errno, ENOMEM);
		return NULL;
	}
	*item = (struct item){ size, random_next(&worker->random) };
	stamp_write(item->bytes, item->size, item->stamp);
	return item;
}

static void item_free(slub_heap *heap, struct item *item)
{
	assert_true(!item || stamp_holds(item->bytes, item->size, item->stamp));
	assert_ok(slub_free(heap, item));
}

static void worker_step(struct worker *worker, struct item **item, slub_ref anchor)
{
	slub_heap *heap = worker->heap;

	switch (random_below(&worker->random, 8)) {
	case 0:
		if (*item && slub_send(worker->channel, *item, sizeof(**item), 0) == 0)
			*item = NULL;
		break;
	case 1:
		item_free(heap, *item);
		*item = slub_receive(worker->channel, NULL, 0);
		worker->received += *item != NULL;
		break;
	case 2:
		if (*item)
			got(slub_take(heap, got(slub_ref_of(heap, *item))));
		break;
	case 3:
		assert_true(stamp_holds(got(slub_hold(heap, anchor)), ANCHOR_SIZE, 1));
		assert_ok(slub_release(heap, anchor));
		break;
	default:
		item_free(heap, *item);
		*item = item_new(worker);
	}
}

static void worker_run(void *context)
{
	struct worker *worker = context;
	const struct surroundings *surroundings = worker->surroundings;
	struct item *items[KEPT_OBJECTS] = { 0 };

	if (surroundings->prepare_worker)
		surroundings->prepare_worker();
	/* A change of account has cleared this. */
	must(prctl(PR_SET_PDEATHSIG, SIGKILL));
	if (surroundings->workers_connect) {
		wait_until((worker->heap = slub_connect(surroundings->slubd->socket, 0)));
		assert_ok(slub_set_timeout(worker->heap, (int)(runner_patience / MILLISECOND)));
		worker->channel = got(slub_channel_open(worker->heap, "jobs", 0));
	}

	slub_ref anchor = got(slub_lookup(worker->heap, "anchor"));

	if (worker->fills) {
		size_t count;
		void *last = chain_fill(worker->heap, NULL, MIB, &count);

		strncpy(worker->refusal, slub_last_error(), sizeof(worker->refusal) - 1);
		chain_free(worker->heap, last);
	}
	for (;; store_release(&worker->steps, worker->steps + 1))
		worker_step(worker, &items[random_below(&worker->random, KEPT_OBJECTS)], anchor);
}

static void worker_await(const struct worker *worker)
{
	uint64_t goal = load_acquire(&worker->steps) + STEPS_BETWEEN_KILLS;

	wait_until(load_acquire(&worker->steps) >= goal || child_has_ended(worker->pid));
}

static void workers_kill_in_turn(const struct surroundings *surroundings, struct worker *workers,
				 const struct worker *first)
{
	uint64_t random = random_seed(1);

	for (int round = 0; round < WORKERS + KILLS; round++) {
		struct worker *worker = &workers[round < WORKERS ? (uint64_t)round
								 : random_below(&random, WORKERS)];
		uint64_t received = worker->received;

		if (worker->pid)
			child_kill(worker->pid);
		*worker = *first;
		worker->received = received;
		worker->random = random_next(&random);
		worker->fills = round % KILLS_PER_DAEMON == 2;

		pid_t pid = child_start(worker_run, worker);

		worker->pid = pid;
		if (round % KILLS_PER_DAEMON == 0 && round) {
			slubd_kill(surroundings->slubd);
			slubd_launch(surroundings->slubd, surroundings->options);
		}
		worker_await(worker);
		if (worker->fills)
			assert_contains(worker->refusal, surroundings->shortage ?: "no room for");
	}
}

void workload_run(const struct surroundings *surroundings)
{
	struct worker *workers = shared_new(WORKERS * sizeof(*workers));
	uint64_t received = 0;

	surroundings->slubd->prepare = surroundings->prepare_daemon;
	slubd_launch(surroundings->slubd, surroundings->options);

	slub_heap *heap = slubd_connect(surroundings->slubd);
	struct worker first = { .surroundings = surroundings,
				.heap = heap,
				.channel = got(slub_channel_open(heap, "jobs", 16)) };
	void *anchor = stamped_new(heap, ANCHOR_SIZE, 0, 1);

	assert_ok(slub_publish(heap, "anchor", anchor));
	workers_kill_in_turn(surroundings, workers, &first);
	for (struct worker *worker = workers; worker < workers + WORKERS; worker++) {
		worker_await(worker);
		child_kill(worker->pid);
		received += worker->received;
	}
	assert_true(received > 0);
	for (struct item *item; (item = slub_receive(first.channel, NULL, 0));)
		item_free(heap, item);
	assert_true(stamp_holds(anchor, ANCHOR_SIZE, 1));
	assert_ok(slub_free(heap, anchor));
	slub_disconnect(heap);
	assert_heap_all_free(surroundings->slubd);
}

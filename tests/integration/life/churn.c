#include "tests/integration/life/churn.h"

struct churn *churn_new(uint64_t seed, unsigned max_shift)
{
	struct churn *churn = shared_new(sizeof(*churn));

	churn->random = seed;
	churn->max_shift = max_shift;
	return churn;
}

static void churn_release(struct churn *churn, slub_heap *heap, size_t index)
{
	void *address = churn->objects[index].address;

	if (!address)
		return;
	if (!random_below(&churn->random, 4))
		assert_ptr_equal(got(slub_take(heap, got(slub_ref_of(heap, address)))), address);
	assert_true(stamp_holds(address, churn->objects[index].size, churn->objects[index].stamp));
	assert_ok(slub_free(heap, address));
}

void churn_run(struct churn *churn, slub_heap *heap)
{
	while (!load_relaxed(&churn->stop)) {
		size_t index = random_below(&churn->random, CHURN_OBJECTS);
		size_t size = random_size(&churn->random, churn->max_shift);
		uint64_t stamp = random_next(&churn->random);

		churn_release(churn, heap, index);
		churn->objects[index].address = stamped_new(heap, size, 0, stamp);
		churn->objects[index].size = size;
		churn->objects[index].stamp = stamp;
		store_relaxed(&churn->steps, churn->steps + 1);
	}
	for (size_t index = 0; index < CHURN_OBJECTS; index++)
		churn_release(churn, heap, index);
}

static void churn_main(void *context)
{
	struct churn *churn = context;

	churn_run(churn, client_new(churn->slubd));
}

struct churn *churn_start(const struct slubd *slubd, uint64_t seed, unsigned max_shift)
{
	struct churn *churn = churn_new(seed, max_shift);

	churn->slubd = slubd;
	churn->pid = child_start(churn_main, churn);
	churn_await(churn, 1);
	return churn;
}

void churn_finish(struct churn *churn)
{
	store_relaxed(&churn->stop, true);
	child_join(churn->pid);
}

void churn_await(struct churn *churn, uint64_t steps)
{
	uint64_t goal = load_relaxed(&churn->steps) + steps;

	wait_until(load_relaxed(&churn->steps) >= goal ||
		   (churn->pid && child_has_ended(churn->pid)));
	assert_true(load_relaxed(&churn->steps) >= goal);
}

static bool is_asleep(const char *status_path)
{
	AUTO_FREE char *status = file_read(status_path);

	return strstr(status, "\nState:\tS");
}

void sleep_await(pid_t id)
{
	const char *status_path = text_format("/proc/%d/status", id);

	wait_until(is_asleep(status_path));
}

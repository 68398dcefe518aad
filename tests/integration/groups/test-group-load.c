/* Groups under kills, churn, racing holders and a full heap. */
#include "tests/integration/groups/list.h"

#include <sched.h>

enum {
	HOLDERS = 3,
	SLOTS = 2000,
	KILLS = 40,
};

struct builder {
	slub_heap *heap;
	slub_ref ref;
	void *root, *small, *large;
};

static void build_and_idle(void *context)
{
	struct builder *builder = context;

	builder->root = list_new(builder->heap, SMALL, 0);
	builder->small = got(slub_alloc_in(builder->heap, builder->root, 64, 0, 0));
	builder->large = got(slub_alloc_in(builder->heap, builder->root, 4096, 0, 0));
	store_release(&builder->ref, got(slub_ref_of(builder->heap, builder->root)));
	child_idle();
}

static void test_members_that_a_killed_owner_may_be_reading_into_are_reused_last(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "64M", "--quarantine", "600"));
	struct scene scene = { slubd, client_new(slubd) };
	struct builder *builder = shared_new(sizeof(*builder));

	for (int holds = 0; holds < 2; holds++) {
		*builder = (struct builder){ .heap = scene.heap };

		pid_t child = child_start(build_and_idle, builder);

		wait_until(load_acquire(&builder->ref));
		if (holds)
			got(slub_hold(scene.heap, builder->ref));
		child_kill(child);
		wait_until(!slub_peek(scene.heap, builder->ref));
		if (holds) {
			list_verify(scene.heap, builder->root, SMALL);
			assert_ok(slub_release(scene.heap, builder->ref));
		}
		await_end(scene, builder->root, builder->small);
		assert_null(strstr(whatis_text(scene, builder->small), "its reuse waits"));
		assert_contains(whatis_text(scene, builder->large), "its reuse waits");
	}
}

struct crew {
	slub_heap *heap;
	uint64_t rounds; /* of all children */
	uint64_t seed;
	slub_ref current;
	bool is_full;
};

static void fill_and_idle(void *context)
{
	struct crew *crew = context;
	struct list *list = list_new(crew->heap, 0, 0);

	while (list_push(crew->heap, list))
		;
	assert_int_equal(errno, ENOMEM);
	store_release(&crew->is_full, true);
	child_idle();
}

static void test_what_is_dead_never_makes_the_living_fail(void)
{
	struct scene scene = scene_new("--size", "8M");
	struct crew *crew = shared_new(sizeof(*crew));

	for (int round = 0; round < 3; round++) {
		*crew = (struct crew){ .heap = scene.heap };

		pid_t child = child_start(fill_and_idle, crew);

		wait_until(load_acquire(&crew->is_full));
		child_kill(child);
		for (int again = 0; again < 2; again++)
			assert_ok(slub_free(scene.heap,
					    list_new(scene.heap, 6 * MIB / LINK_SIZE, 0)));
		assert_ok(slub_free(scene.heap, got(slub_alloc(scene.heap, 6 * MIB, 0))));
	}
}

/* Replaces random members of a table that the root has a part of for each holder. */
static void churn(slub_heap *heap, void *root, uint64_t *slots, uint64_t seed, uint64_t rounds)
{
	for (uint64_t round = 0; round < rounds; round++) {
		uint64_t random = mix64(seed + round), *slot = &slots[random % SLOTS];
		size_t size = 16 + (random >> 32) % 500;
		void *member = slub_at(heap, *slot);

		assert_true(!member || stamp_holds(member, 16, (uintptr_t)slot));
		if (member && random >> 63) {
			member = got(slub_realloc(heap, member, size, 0));
		} else {
			assert_ok(slub_free(heap, member));
			member = got(slub_alloc_in(heap, root, size, 0, 0));
			stamp_write(member, 16, (uintptr_t)slot);
		}
		*slot = slub_offset_of(heap, member);
	}
}

static void test_holders_churn_at_once_and_the_group_does_not_grow(void)
{
	struct scene scene = scene_new("--size", "8M");
	uint64_t(*slots)[SLOTS] =
		got(slub_calloc(scene.heap, HOLDERS, sizeof(*slots), SLUB_GROUP | SLUB_PERSIST));
	slub_ref ref = got(slub_ref_of(scene.heap, slots));
	pid_t holders[HOLDERS];
	uint64_t bytes = 0;

	for (uint64_t at = 0; at < HOLDERS; at++) {
		if ((holders[at] = child_fork()))
			continue;
		/* Together they allocate many times the heap's size. */
		churn(scene.heap, got(slub_hold(scene.heap, ref)), slots[at], at << 32, 100000);
		_exit(0);
	}
	for (size_t at = 0; at < HOLDERS; at++)
		child_join(holders[at]);
	for (size_t at = 0; at < HOLDERS; at++)
		for (size_t slot = 0; slot < SLOTS; slot++)
			bytes += got(
				slub_usable_size(scene.heap, slub_at(scene.heap, slots[at][slot])));

	const char *offset = text_format("%lu", slub_offset_of(scene.heap, slots));
	uint64_t counted = json_number(
		json_member(slubctl_json(scene.slubd, ARGS("whatis", offset)), "object"),
		"member_bytes");

	assert_in_range(counted, bytes, bytes + bytes / 100);
	assert_int_equal(slubd_active_bytes(scene.slubd), counted + 48 * KIB);
	assert_ok(slub_free(scene.heap, slots));
}

static void replace_for_ever(void *context)
{
	struct crew *crew = context;

	for (uint64_t round = crew->seed;; round++) {
		struct list *list = list_new(crew->heap, mix64(round) % 4 ? SMALL : BIG, 0);
		slub_ref old = exchange(&crew->current, got(slub_ref_of(crew->heap, list)));

		if (old)
			slub_free_ref(crew->heap, old);
		__atomic_add_fetch(&crew->rounds, 1, __ATOMIC_RELAXED);
	}
}

static void read_for_ever(void *context)
{
	struct crew *crew = context;

	for (;; sched_yield()) {
		slub_ref ref = load_acquire(&crew->current);
		const struct list *list = ref ? slub_hold(crew->heap, ref) : NULL;

		if (!list)
			continue;
		list_verify(crew->heap, list, list->count == BIG ? BIG : SMALL);
		assert_ok(slub_release(crew->heap, ref));
	}
}

static void test_readers_see_whole_versions_whoever_is_killed(void)
{
	struct scene scene = scene_new("--size", "16M", "--debug", "P");
	struct crew *crew = shared_new(sizeof(*crew));
	void (*const roles[])(void *) = { replace_for_ever, read_for_ever, read_for_ever };
	pid_t children[ARRAY_SIZE(roles)];

	crew->heap = scene.heap;
	for (size_t at = 0; at < ARRAY_SIZE(roles); at++)
		children[at] = child_start(roles[at], crew);
	for (uint64_t kill = 0; kill < KILLS; kill++) {
		uint64_t rounds = load_relaxed(&crew->rounds), victim = mix64(kill) % 4;

		wait_until(load_relaxed(&crew->rounds) > rounds + 4);
		if (victim == ARRAY_SIZE(roles)) {
			slubd_restart(scene.slubd);
			continue;
		}
		child_kill(children[victim]);
		crew->seed = kill << 32;
		children[victim] = child_start(roles[victim], crew);
	}
	for (size_t at = 0; at < ARRAY_SIZE(roles); at++)
		child_kill(children[at]);
	assert_null(strstr(slubctl_run(scene.slubd, ARGS("errors"))->out, "free"));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_members_that_a_killed_owner_may_be_reading_into_are_reused_last),
		TEST(test_what_is_dead_never_makes_the_living_fail),
		TEST(test_holders_churn_at_once_and_the_group_does_not_grow),
		TEST(test_readers_see_whole_versions_whoever_is_killed),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

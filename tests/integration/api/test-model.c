/* Seeded random calls through several handles, against a list of who owns what. */
#include "tests/support/client.h"

enum {
	HANDLES = 3,
	THE_HEAP = HANDLES, /* as an owner */
	CACHES = 3,
	SLOTS = 400,
	STEPS = 40000,
	STEPS_PER_AUDIT = 2500,
	BULK = 20,
};

static const size_t cache_sizes[CACHES] = { 24, 1000, 8384 };

/* The name of an object, if it has one, is its slot's number. */
struct slot {
	uint64_t offset; /* 0 while the slot is empty */
	size_t usable;
	uint64_t stamp;
	unsigned owner;
	int cache; /* or -1 */
	slub_ref ref;
	slub_ref stale;
	bool named;
};

static struct {
	uint64_t random;
	struct slubd *slubd;
	slub_heap *heaps[HANDLES];
	slub_cache *caches[HANDLES][CACHES];
	struct slot slots[SLOTS];
} model;

static unsigned pick(unsigned limit)
{
	return (unsigned)random_below(&model.random, limit);
}

static size_t pick_size(void)
{
	return random_size(&model.random, pick(20) ? 13 : 21);
}

static void handle_open(unsigned actor)
{
	model.heaps[actor] = slubd_connect(model.slubd);
	for (int i = 0; i < CACHES; i++)
		model.caches[actor][i] =
			got(slub_cache_create(model.heaps[actor], (char[]){ (char)('a' + i), 0 },
					      cache_sizes[i], 0, 0, NULL));
}

static const char *name_of(const struct slot *slot)
{
	static char name[24];

	snprintf(name, sizeof(name), "%td", slot - model.slots);
	return name;
}

static void *address_of(const struct slot *slot, unsigned actor)
{
	return slub_at(model.heaps[actor], slot->offset);
}

static bool may_use(const struct slot *slot, unsigned actor)
{
	return slot->owner == actor || slot->owner == THE_HEAP;
}

static void ref_record(struct slot *slot, slub_ref ref)
{
	if (slot->ref)
		assert_int_equal(ref, slot->ref);
	slot->ref = ref;
}

static void ref_end(struct slot *slot)
{
	if (slot->ref)
		slot->stale = slot->ref;
	slot->ref = 0;
	slot->named = false;
}

static void slot_empty(struct slot *slot)
{
	ref_end(slot);
	slot->offset = 0;
}

static void slot_fill(struct slot *slot, unsigned actor, void *object, size_t size)
{
	uint64_t offset = slub_offset_of(model.heaps[actor], object);

	slot->usable = slub_usable_size(model.heaps[actor], object);
	assert_true(slot->usable >= size);
	for (const struct slot *other = model.slots; other < model.slots + SLOTS; other++)
		if (other != slot && other->offset)
			assert_true(other->offset + other->usable <= offset ||
				    offset + slot->usable <= other->offset);
	slot->offset = offset;
	slot->stamp = random_next(&model.random);
	stamp_write(object, slot->usable, slot->stamp);
}

static void do_alloc(struct slot *slot, unsigned actor)
{
	slub_heap *heap = model.heaps[actor];
	unsigned flags = (pick(4) ? 0 : SLUB_ZERO) | (pick(4) ? 0 : SLUB_PERSIST);
	size_t size = pick_size();
	size_t align = (size_t)1 << pick(15);
	void *object;

	slot->cache = -1;
	switch (pick(6)) {
	case 0:
		object = got(slub_alloc(heap, size, flags));
		break;
	case 1:
		object = got(slub_alloc_node(heap, size, flags, -1));
		break;
	case 2:
		object = got(slub_alloc_aligned(heap, size, align, flags));
		assert_int_equal((uintptr_t)object % align, 0);
		break;
	case 3:
		object = got(slub_calloc(heap, size, 1, flags));
		flags |= SLUB_ZERO;
		break;
	case 4:
		wait_until((object = slub_alloc(heap, size, flags | SLUB_NOWAIT)));
		break;
	default:
		slot->cache = (int)pick(CACHES);
		size = cache_sizes[slot->cache];
		object = got(slub_cache_alloc(model.caches[actor][slot->cache], flags));
	}
	if (flags & SLUB_ZERO)
		assert_true(bytes_are(object, slub_usable_size(heap, object), 0));
	slot->owner = flags & SLUB_PERSIST ? THE_HEAP : actor;
	slot_fill(slot, actor, object, size);
}

static void do_free(struct slot *slot, unsigned actor)
{
	void *object = address_of(slot, actor);
	int error = slot->cache >= 0 && pick(2)
			    ? slub_cache_free(model.caches[actor][slot->cache], object)
			    : slub_free(model.heaps[actor], object);

	assert_int_equal(error, may_use(slot, actor) ? 0 : -EPERM);
	if (!error)
		slot_empty(slot);
}

static void do_realloc(struct slot *slot, unsigned actor)
{
	size_t size = pick(2) ? pick_size() : slot->usable - pick(2);
	void *old = address_of(slot, actor);

	if (!may_use(slot, actor)) {
		assert_fails(slub_realloc(model.heaps[actor], old, size, 0), EPERM,
			     "another process");
		return;
	}

	if (slot->named && size > slot->usable) {
		assert_fails(slub_realloc(model.heaps[actor], old, size, 0), EBUSY, "published");
		return;
	}

	void *object = got(slub_realloc(model.heaps[actor], old, size, 0));

	assert_true(object == old || !slot->named);
	assert_true(stamp_holds(object, MIN(size, slot->usable), slot->stamp));
	if (object != old) {
		ref_end(slot);
		slot->cache = -1;
	}
	slot_fill(slot, actor, object, size);
}

static void do_ref_of(struct slot *slot, unsigned actor)
{
	if (may_use(slot, actor))
		ref_record(slot, got(slub_ref_of(model.heaps[actor], address_of(slot, actor))));
	else
		assert_fails(slub_ref_of(model.heaps[actor], address_of(slot, actor)), EPERM,
			     "another process");
}

static void do_give(struct slot *slot, unsigned actor)
{
	slub_heap *heap = model.heaps[actor];
	unsigned receiver = pick(HANDLES + 1);
	slub_owner to = receiver == THE_HEAP ? SLUB_HEAP : slub_self(model.heaps[receiver]);

	if (may_use(slot, actor)) {
		ref_record(slot, got(slub_give(heap, address_of(slot, actor), to)));
		slot->owner = receiver;
	} else {
		assert_fails(slub_give(heap, address_of(slot, actor), to), EPERM,
			     "another process");
	}
}

static void do_take(struct slot *slot, unsigned actor)
{
	if (!slot->ref)
		return;
	assert_ptr_equal(slub_take(model.heaps[actor], slot->ref), address_of(slot, actor));
	ref_end(slot);
	slot->owner = actor;
}

static void do_free_ref(struct slot *slot, unsigned actor)
{
	if (!slot->ref)
		return;
	assert_ok(slub_free_ref(model.heaps[actor], slot->ref));
	slot_empty(slot);
}

static void do_publish(struct slot *slot, unsigned actor)
{
	slub_heap *heap = model.heaps[actor];

	if (slot->named)
		return;
	if (!may_use(slot, actor)) {
		assert_refused(slub_publish(heap, name_of(slot), address_of(slot, actor)), EPERM,
			       "another process");
		return;
	}
	assert_ok(slub_publish(heap, name_of(slot), address_of(slot, actor)));
	ref_record(slot, got(slub_lookup(heap, name_of(slot))));
	slot->owner = THE_HEAP;
	slot->named = true;
}

static void do_lookup(struct slot *slot, unsigned actor)
{
	assert_int_equal(slub_lookup(model.heaps[actor], name_of(slot)),
			 slot->named ? slot->ref : 0);
}

static void do_bulk(struct slot *slot, unsigned actor)
{
	unsigned which = pick(CACHES);
	slub_cache *cache = model.caches[actor][which];
	size_t count = 1 + pick(BULK);
	void *objects[BULK];

	(void)slot;
	assert_ok(slub_cache_alloc_bulk(cache, 0, count, objects));
	for (size_t i = 0; i < count; i++)
		slot_fill(&(struct slot){ 0 }, actor, objects[i], cache_sizes[which]);
	assert_ok(slub_cache_free_bulk(cache, count, objects));
	if (!pick(50))
		assert_ok(slub_cache_shrink(cache));
}

static void slot_verify(const struct slot *slot, unsigned actor)
{
	slub_heap *heap = model.heaps[actor];

	if (slot->stale)
		assert_fails(slub_take(heap, slot->stale), ESTALE, "ref");
	if (slot->ref)
		assert_ptr_equal(slub_peek(heap, slot->ref), address_of(slot, actor));
	if (slot->offset)
		assert_true(stamp_holds(address_of(slot, actor), slot->usable, slot->stamp));
}

static void handle_replace(unsigned actor)
{
	slub_disconnect(model.heaps[actor]);
	handle_open(actor);
	for (struct slot *slot = model.slots; slot < model.slots + SLOTS; slot++)
		if (slot->owner == actor)
			slot_empty(slot);
}

static void audit(void)
{
	uint64_t bytes[HANDLES + 1] = { 0 };

	assert_check_passes(model.slubd);
	for (const struct slot *slot = model.slots; slot < model.slots + SLOTS; slot++) {
		slot_verify(slot, pick(HANDLES));
		bytes[slot->owner] += slot->offset ? slot->usable : 0;
	}
	assert_int_equal(slubd_meminfo(model.slubd, "persistent_bytes"), bytes[THE_HEAP]);
	for (unsigned actor = 0; actor < HANDLES; actor++)
		assert_int_equal(
			json_number(slubd_client(model.slubd, slub_self(model.heaps[actor])),
				    "bytes"),
			bytes[actor]);
}

static void model_run(uint64_t seed, const char *const *arguments)
{
	static void (*const calls[])(struct slot * slot, unsigned actor) = {
		do_free, do_free,     do_free,	  do_realloc, do_ref_of, do_give,
		do_take, do_free_ref, do_publish, do_lookup,  do_bulk,
	};

	memset(&model, 0, sizeof(model));
	model.random = random_seed(seed);
	model.slubd = expect_all_free(slubd_start(arguments));
	for (unsigned actor = 0; actor < HANDLES; actor++)
		handle_open(actor);
	for (unsigned step = 1; step <= STEPS; step++) {
		struct slot *slot = &model.slots[pick(SLOTS)];
		unsigned actor = slot->owner != THE_HEAP && pick(2) ? slot->owner : pick(HANDLES);

		slot_verify(slot, actor);
		(slot->offset ? calls[pick(ARRAY_SIZE(calls))] : do_alloc)(slot, actor);
		if (step % STEPS_PER_AUDIT)
			continue;
		cpu_pin(pick(cpu_count()));
		if (pick(2))
			handle_replace(pick(HANDLES));
		else
			slubctl_json(model.slubd, ARGS("shrink"));
		audit();
	}
	for (struct slot *slot = model.slots; slot < model.slots + SLOTS; slot++)
		if (slot->offset && slot->owner == THE_HEAP)
			do_free(slot, 0);
	for (unsigned actor = 0; actor < HANDLES; actor++)
		slub_disconnect(model.heaps[actor]);
}

static void test_model_with_the_defaults(void)
{
	model_run(1, ARGS("--size", "128M"));
}

/* Lists overflow and slabs come and go all the time. */
static void test_model_with_small_slabs_and_short_lists(void)
{
	model_run(2, ARGS("--size", "128M", "--size-classes", "kernel", "--min-objects", "4",
			  "--min-order", "0", "--max-order", "3", "--cpu-partial", "4",
			  "--min-partial", "0", "--release-delay", "0.01"));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_model_with_the_defaults),
		TEST(test_model_with_small_slabs_and_short_lists),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

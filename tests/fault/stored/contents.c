#include "tests/fault/stored/contents.h"

#define FIRST_SIZE "8M"
#define MAX_SIZE "32M"
#define SIZE (12 * MIB)
#define ROOT_NAME "root"
#define CONSTRUCTED 0x5a

enum {
	ITEMS = 120,
	NAMED_EVERY = 3,
	ORPHANS = 40,
	CAPACITY = 5,
	EMPTY_CACHE_SIZE = 100,
	EMPTY_CACHE_LIMIT = 77,
};

/* Published as ROOT_NAME. */
struct root {
	slub_ref refs[ITEMS];
	uint64_t offsets[ITEMS];
	slub_ref orphans[ORPHANS]; /* the writer's own */
	slub_ref freed;
};

static void construct(void *object)
{
	*(uint8_t *)object = CONSTRUCTED;
}

/* Item n is of kind n modulo their count. */
static const struct kind {
	const char *cache; /* or NULL for a general one */
	size_t size;
	unsigned flags;
	void (*constructor)(void *object);
} kinds[] = {
	{ NULL, 8, 0, NULL },
	{ NULL, 64, 0, NULL },
	{ NULL, 200, 0, NULL },
	{ NULL, 5000, 0, NULL },
	{ "plain", 24, 0, NULL },
	{ "aligned", 130, SLUB_HWCACHE_ALIGN, NULL },
	{ "constructed", 320, 0, construct },
	{ "debugged", 50, SLUB_RED_ZONE | SLUB_POISON, NULL },
};

static const struct kind large = { NULL, 700 * KIB + 1, 0, NULL };

static const struct kind *item_kind(unsigned item)
{
	return item ? &kinds[item % ARRAY_SIZE(kinds)] : &large;
}

/* Its period divides no page, and is short enough to compress well. */
static uint8_t item_byte(unsigned item, size_t at)
{
	return (uint8_t)(at % 251 + item);
}

static const char *item_name(unsigned item)
{
	return text_format("item %u \xc3\xa9", item);
}

static slub_cache *kind_open(slub_heap *heap, const struct kind *kind)
{
	return got(slub_cache_create(heap, kind->cache, kind->size, 0, kind->flags,
				     kind->constructor));
}

static uint8_t *kind_alloc(slub_heap *heap, const struct kind *kind)
{
	return got(kind->cache ? slub_cache_alloc(kind_open(heap, kind), 0)
			       : slub_alloc(heap, kind->size, 0));
}

static void item_write(slub_heap *heap, struct root *root, unsigned item)
{
	uint8_t *object = kind_alloc(heap, item_kind(item));

	for (size_t at = 0; at < item_kind(item)->size; at++)
		object[at] = item_byte(item, at);
	root->refs[item] = got(slub_ref_of(heap, object));
	root->offsets[item] = got(slub_offset_of(heap, object));
	if (item % NAMED_EVERY)
		got(slub_give(heap, object, SLUB_HEAP));
	else
		assert_ok(slub_publish(heap, item_name(item), object));
}

/* The writer dies with a hold on a freed object, a share, and a destroyed channel open. */
static void channels_write(slub_heap *heap)
{
	struct slub_delivery both[] = {
		{ .channel = got(slub_channel_open(heap, "left", CAPACITY)) },
		{ .channel = got(slub_channel_open(heap, "right", CAPACITY)) }
	};
	slub_channel *destroyed = got(slub_channel_open(heap, "destroyed", 1));
	void *held = got(slub_alloc(heap, 64, 0));

	got(slub_hold(heap, got(slub_ref_of(heap, held))));
	assert_ok(slub_free(heap, held));
	assert_ok(slub_broadcast(heap, stamped_new(heap, 64, 0, 1), 64, both, 2));
	got(slub_receive(both[0].channel, NULL, 0));
	assert_ok(slub_send(both[1].channel, stamped_new(heap, 200, 0, 2), 150, 0));
	assert_ok(slub_channel_shutdown(both[1].channel));
	got(slub_channel_open(heap, "destroyed", 0));
	assert_ok(slub_channel_destroy(destroyed));
}

static void contents_write(const struct slubd *slubd)
{
	slub_heap *heap = slubd_connect(slubd);
	struct root *root = got(slub_calloc(heap, 1, sizeof(*root), 0));
	void *freed = got(slub_alloc(heap, 64, 0));

	/* This lies beyond the first size, and the large item after it. */
	slubctl_json(slubd, ARGS("resize", text_format("%ju", (uintmax_t)SIZE)));
	got(slub_alloc(heap, 8 * MIB, 0));
	for (unsigned item = 0; item < ITEMS; item++) {
		item_write(heap, root, item);
		kind_alloc(heap, &kinds[item % ARRAY_SIZE(kinds)]);
		if (item < ORPHANS)
			root->orphans[item] =
				got(slub_ref_of(heap, kind_alloc(heap, item_kind(item))));
	}
	assert_ok(slub_publish(heap, "freed", freed));
	root->freed = got(slub_ref_of(heap, freed));
	assert_ok(slub_free(heap, freed));
	assert_ok(slub_cache_set_limit(
		got(slub_cache_create(heap, "empty", EMPTY_CACHE_SIZE, 0, 0, NULL)),
		EMPTY_CACHE_LIMIT));

	got(slub_cache_create(heap, "merged", 330, 0, SLUB_MERGE, NULL));

	slub_cache *destroyed = got(slub_cache_create(heap, "destroyed", 48, 0, 0, NULL));

	assert_ok(slub_free(heap, got(slub_cache_alloc(destroyed, 0))));
	assert_ok(slub_cache_destroy(destroyed));
	assert_ok(slub_publish(heap, ROOT_NAME, root));
	channels_write(heap);
	for (unsigned nth = 0; nth < 2; nth++) {
		cpu_pin(nth);
		cpu_list_await(slubd, heap, "kmalloc-64", 64);
	}
}

struct slubd *contents_start(pid_t *writer)
{
	struct slubd *slubd = slubd_start_backed(ARGS("--size", FIRST_SIZE, "--max-size", MAX_SIZE,
						      "--hugepages", "off", "--quarantine", "0"));
	bool *written = shared_new(sizeof(*written));

	*writer = child_fork();
	if (!*writer) {
		contents_write(slubd);
		store_release(written, true);
		child_idle();
	}
	wait_until(load_acquire(written) || child_has_ended(*writer));
	assert_true(*written);
	return slubd;
}

struct slubd *contents_unpack(const char *archive)
{
	struct slubd *slubd = slubd_new();

	slubd->backing_dir = temp_memory_dir();

	const struct output *output = command_run(
		ARGS("tar", "--no-same-owner", "-xzf", archive, "-C", slubd->backing_dir), NULL);

	if (output->status)
		fail_msg("cannot unpack %s: %s", archive, output->err);
	return slubd;
}

const char *fixture_path(const char *name)
{
	return text_format("%s/tests/fault/stored/%s", test_variable("SOURCE_DIR"), name);
}

static void item_consume(slub_heap *heap, const struct root *root, unsigned item)
{
	const struct kind *kind = item_kind(item);
	uint8_t *object = got(slub_peek(heap, root->refs[item]));

	assert_int_equal(slub_offset_of(heap, object), root->offsets[item]);
	assert_true(slub_usable_size(heap, object) >= kind->size);
	for (size_t at = 0; at < kind->size; at++)
		assert_int_equal(object[at], item_byte(item, at));
	assert_int_equal(slub_lookup(heap, item_name(item)),
			 item % NAMED_EVERY ? 0 : root->refs[item]);
	assert_ptr_equal(slub_take(heap, root->refs[item]), object);
	assert_ok(kind->cache ? slub_cache_free(kind_open(heap, kind), object)
			      : slub_free(heap, object));
	assert_fails(slub_lookup(heap, item_name(item)), ENOENT, "no object");
}

static void caches_verify(const struct slubd *slubd, slub_heap *heap)
{
	for (const struct kind *kind = kinds; kind < kinds + ARRAY_SIZE(kinds); kind++)
		if (kind->cache)
			assert_int_equal(
				json_number(slubd_cache(slubd, kind->cache), "object_size"),
				kind->size);
	assert_fails(slub_cache_create(heap, "empty", EMPTY_CACHE_SIZE + 1, 0, 0, NULL), EEXIST,
		     "empty");
	assert_int_equal(json_number(slubd_cache(slubd, "empty"), "limit"), EMPTY_CACHE_LIMIT);
	assert_fails(slub_cache_create(heap, "merged", 330, 0, 0, NULL), EEXIST, "merged");
	assert_null(slubd_cache(slubd, "destroyed"));
}

static void channels_consume(slub_heap *heap)
{
	slub_channel *right = got(slub_channel_open(heap, "right", CAPACITY));
	const size_t lengths[] = { 64, 150 };

	for (size_t at = 0; at < ARRAY_SIZE(lengths); at++) {
		size_t length;
		void *object = got(slub_receive(right, &length, 0));

		assert_int_equal(length, lengths[at]);
		assert_true(stamp_holds(object, length, at + 1));
		assert_ok(slub_free(heap, object));
	}
	assert_fails(slub_receive(right, NULL, 0), EPIPE, "shut down");
	assert_fails(slub_receive(got(slub_channel_open(heap, "left", 0)), NULL, 0), EAGAIN,
		     "empty");
	assert_fails(slub_channel_open(heap, "destroyed", 0), ENOENT, "no channel");
}

void contents_consume(const struct slubd *slubd)
{
	slub_heap *heap = slubd_connect(slubd);

	assert_check_passes(slubd);
	channels_consume(heap);

	uint64_t active = slubd_active_bytes(slubd);
	struct root *root = got(slub_peek(heap, got(slub_lookup(heap, ROOT_NAME))));

	assert_int_equal(slubd_meminfo(slubd, "total_bytes"), SIZE);
	assert_int_equal(slubd_meminfo(slubd, "persistent_objects"), ITEMS + 1);
	assert_int_equal(slubd_meminfo(slubd, "persistent_bytes"), active);
	caches_verify(slubd, heap);
	assert_fails(slub_lookup(heap, "freed"), ENOENT, "no object");
	assert_fails(slub_peek(heap, root->freed), ESTALE, "stale");
	for (unsigned orphan = 0; orphan < ORPHANS; orphan++)
		assert_fails(slub_peek(heap, root->orphans[orphan]), ESTALE, "stale");

	/* What recovery takes for free must not hold an item. */
	size_t count;
	void *chain = chain_fill(heap, NULL, 1024, &count);

	assert_true(count * 1024 > SIZE / 2);
	for (unsigned item = 0; item < ITEMS; item++)
		item_consume(heap, root, item);
	chain_free(heap, chain);
	assert_ok(slub_free(heap, root));
	slub_disconnect(heap);
}

#include "tests/fault/stored/structures.h"

#define STRUCTURES_NAME "structures"

enum {
	MEMBERS = 300, /* enough for an index */
	KEYS = 50,
	VALUE_SIZE = 90,
};

#define CENTURY_MS (UINT64_C(100) * 365 * 24 * 3600 * 1000)

struct root {
	uint64_t members[MEMBERS]; /* their offsets */
};

/* Published as STRUCTURES_NAME. */
struct structures {
	slub_ref persistent_group;
	slub_ref dead_group;
	uint64_t versions[KEYS];
};

static size_t member_size(unsigned number)
{
	return 16 + number % 7 * 100;
}

static struct root *group_new(slub_heap *heap, unsigned flags)
{
	struct root *root = got(slub_alloc(heap, sizeof(*root), SLUB_GROUP | flags));

	for (unsigned number = 0; number < MEMBERS; number++) {
		void *member = got(slub_alloc_in(heap, root, member_size(number), 0, 0));

		stamp_write(member, member_size(number), number);
		root->members[number] = slub_offset_of(heap, member);
	}
	return root;
}

static void group_verify(slub_heap *heap, const struct root *root)
{
	for (unsigned number = 0; number < MEMBERS; number++)
		assert_true(stamp_holds(slub_at(heap, root->members[number]), member_size(number),
					number));
}

void structures_write(slub_heap *heap)
{
	struct structures *all = got(slub_object_open(heap, STRUCTURES_NAME, sizeof(*all)));
	slub_map *map = got(slub_map_open(heap, "table", KEYS + 2, 0, 0));
	char value[VALUE_SIZE];
	struct slub_entry entry;

	assert_ok(slub_set_name(heap, "builder"));
	all->persistent_group = got(slub_ref_of(heap, group_new(heap, SLUB_PERSIST)));
	all->dead_group = got(slub_ref_of(heap, group_new(heap, 0)));
	assert_ok(slub_map_put(map, "group", 5, group_new(heap, 0), sizeof(struct root), NULL));
	assert_ok(slub_map_set(map, "gone", 4, "", 1, NULL));
	assert_ok(slub_map_get(map, "gone", 4, &entry));
	assert_ok(slub_map_delete(map, "gone", 4, 0));
	assert_ok(slub_map_set(map, "brief", 5, "", 1, &(struct slub_write){ .ttl_ms = 1 }));
	for (unsigned key = 0; key < KEYS; key++) {
		struct slub_write how = { .ttl_ms = key % 2 * CENTURY_MS };

		stamp_write(value, sizeof(value), key);
		assert_ok(slub_map_set(map, &key, sizeof(key), value, sizeof(value), &how));
		all->versions[key] = how.version;
	}
}

void structures_consume(slub_heap *heap)
{
	slub_ref ref = slub_lookup(heap, STRUCTURES_NAME);

	if (!ref)
		return;

	struct structures *all = got(slub_peek(heap, ref));
	slub_map *map = got(slub_map_open(heap, "table", 0, 0, 0));
	struct slub_entry entry;

	assert_fails(slub_peek(heap, all->dead_group), ESTALE, "stale");
	group_verify(heap, got(slub_peek(heap, all->persistent_group)));
	assert_ok(slub_free_ref(heap, all->persistent_group));
	assert_ok(slub_map_get(map, "group", 5, &entry));
	group_verify(heap, entry.value);
	assert_ok(slub_map_release(map, &entry));
	assert_int_equal(slub_map_get(map, "gone", 4, &entry), -ENOENT);
	assert_int_equal(slub_map_get(map, "brief", 5, &entry), -ENOENT);
	for (unsigned key = 0; key < KEYS; key++) {
		assert_ok(slub_map_get(map, &key, sizeof(key), &entry));
		assert_int_equal(entry.version, all->versions[key]);
		assert_int_equal(entry.length, VALUE_SIZE);
		assert_true(stamp_holds(entry.value, VALUE_SIZE, key));
		assert_ok(slub_map_release(map, &entry));
	}
	assert_ok(slub_map_destroy(map));
	assert_ok(slub_free(heap, all));
}

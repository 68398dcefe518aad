/* What each call on a map promises to one process, and each way in which it fails. */
#include "tests/integration/maps/scene.h"

#define TTL(ms) (&(struct slub_write){ .ttl_ms = (ms) })

static void test_keys_and_values_have_any_bytes(void)
{
	struct scene scene = scene_new(2000, 0, 0);
	char key[1024] = { 0 }, value[1024];
	struct slub_entry entry;

	/* Each key is a prefix of the next, and all their bytes are NUL. */
	for (size_t length = 1; length <= sizeof(key); length++) {
		stamp_write(value, length - 1, length);
		assert_ok(slub_map_set(scene.map, key, length, value, length - 1, NULL));
	}
	for (size_t length = 1; length <= sizeof(key); length++) {
		assert_ok(slub_map_get(scene.map, key, length, &entry));
		assert_int_equal(entry.key_length, length);
		assert_true(bytes_are(entry.key, length, 0));
		assert_int_equal(entry.length, length - 1);
		assert_true(stamp_holds(entry.value, length - 1, length));
		assert_int_equal((uintptr_t)entry.value % 16, 0);
		assert_ok(slub_map_release(scene.map, &entry));
	}
	assert_int_equal(count_keys(scene.map), sizeof(key));

	void *large = stamped_new(scene.heap, 3 * MIB, 0, 9);

	assert_ok(slub_map_set(scene.map, &(uint64_t){ 1 }, 8, large, 3 * MIB, NULL));
	assert_ok(slub_free(scene.heap, large));
	assert_true(has(scene.map, 1, 9));
}

static void test_versions_decide_conditional_writes(void)
{
	struct scene scene = scene_new(4, 0, 0);
	struct slub_write first = { .if_absent = 1 }, second, again = { 0 };
	struct slub_entry entry;
	uint64_t key = 1;

	assert_refused(set(scene.map, key, 1, &(struct slub_write){ .if_version = 7 }), ESTALE,
		       "version");
	assert_refused(drop(scene.map, key), ENOENT, "no such key");
	assert_ok(set(scene.map, key, 1, &first));
	assert_refused(set(scene.map, key, 2, &first), EEXIST, "already");
	second = (struct slub_write){ .if_version = first.version };
	assert_ok(set(scene.map, key, 2, &second));
	assert_refused(set(scene.map, key, 3, &second), ESTALE, "version");
	assert_refused(slub_map_delete(scene.map, &key, 8, first.version), ESTALE, "version");
	assert_ok(get(scene.map, key, &entry));
	assert_int_equal(entry.version, second.version);
	assert_ok(slub_map_release(scene.map, &entry));
	assert_true(has(scene.map, key, 2));
	assert_ok(slub_map_delete(scene.map, &key, 8, second.version));
	assert_refused(get(scene.map, key, &entry), ENOENT, "no such key");
	assert_ok(set(scene.map, key, 4, &again));
	assert_true(first.version && first.version != second.version &&
		    again.version != first.version && again.version != second.version);
}

static void test_put_hands_over_the_object(void)
{
	struct scene scene = scene_new(1, 0, 0);
	void *object = stamped_new(scene.heap, VALUE, 0, 1);
	void *refused = stamped_new(scene.heap, VALUE, 0, 2);
	slub_ref ref = got(slub_ref_of(scene.heap, object));
	slub_ref kept = got(slub_ref_of(scene.heap, refused));
	struct slub_entry entry;

	assert_ok(put(scene.map, 1, object));
	assert_fails(slub_take(scene.heap, ref), ESTALE, "stale");
	assert_refused(slub_free(scene.heap, object), EPERM, "belongs to a map");
	assert_refused(put(scene.map, 1, object), EPERM, "belongs to a map");
	assert_ok(get(scene.map, 1, &entry));
	assert_ptr_equal(entry.value, object);
	assert_ok(slub_map_release(scene.map, &entry));
	assert_refused(put(scene.map, 2, refused), ENOSPC, "full");
	assert_ptr_equal(slub_peek(scene.heap, kept), refused);
	assert_ok(slub_free(scene.heap, refused));
	assert_ok(drop(scene.map, 1));
	assert_int_equal(slubd_active_bytes(scene.slubd), 0);
}

static void test_held_entries_outlast_their_keys_and_the_map(void)
{
	struct scene scene = scene_with(ARGS("--size", "64M", "--debug", "FZP"), 1, 0, 0);
	slub_map *other = got(slub_map_open(scene.heap, "other", 4, 0, 0));
	struct slub_entry entries[3];

	assert_ok(set(other, 0, 0, NULL));
	assert_ok(put(other, 1, stamped_new(scene.heap, VALUE, 0, 1)));
	assert_ok(put(other, 2, stamped_new(scene.heap, VALUE, 0, 2)));
	for (uint64_t key = 0; key < 3; key++)
		assert_ok(get(other, key, &entries[key]));
	assert_ok(set(other, 0, 5, NULL));
	assert_ok(drop(other, 1));
	assert_ok(slub_map_destroy(other));
	assert_check_passes(scene.slubd);
	for (uint64_t key = 0; key < 3; key++) {
		assert_int_equal(key_of(&entries[key]), key);
		assert_true(stamp_holds(entries[key].value, VALUE, key));
		assert_ok(slub_map_release(scene.map, &entries[key]));
	}
	assert_refused(slub_map_release(scene.map, &entries[0]), EINVAL, "does not hold");
	assert_int_equal(slubd_active_bytes(scene.slubd), 0);
}

static void test_group_is_one_value(void)
{
	struct scene scene = scene_new(2, 64 * KIB, 0);
	void *root = got(slub_alloc(scene.heap, VALUE, SLUB_GROUP));
	void *member = NULL;
	struct slub_entry entry;

	for (int count = 0; count < 100; count++)
		stamp_write(member = got(slub_alloc_in(scene.heap, root, 512, 0, 0)), 512, 1);
	assert_refused(put(scene.map, 1, member), EINVAL, "member");
	assert_ok(put(scene.map, 1, root));
	assert_fails(slub_alloc_in(scene.heap, root, 8, 0, 0), EPERM, "in a map");
	assert_refused(slub_free(scene.heap, member), EPERM, "in a map");
	assert_in_range(map_figures(&scene)->bytes, 100 * 512, 64 * KIB);
	root = got(slub_alloc(scene.heap, VALUE, SLUB_GROUP));
	got(slub_alloc_in(scene.heap, root, 20 * KIB, 0, 0));
	assert_refused(put(scene.map, 2, root), ENOSPC, "limit of bytes");
	assert_ok(get(scene.map, 1, &entry));
	assert_ok(put(scene.map, 1, root));
	assert_true(slubd_active_bytes(scene.slubd) > 100 * 512 + 20 * KIB);
	assert_true(stamp_holds(member, 512, 1));
	assert_ok(slub_map_release(scene.map, &entry));
	assert_int_equal(slubd_active_bytes(scene.slubd), map_figures(&scene)->bytes);
}

static void test_child_inherits_held_entries(void)
{
	struct scene scene = scene_with(ARGS("--size", "64M", "--debug", "P"), 2, 0, 0);
	slub_heap *heap =
		got(slub_connect(scene.slubd->socket, SLUB_INHERIT_HOLDS | SLUB_READ_ONLY));
	slub_map *map = got(slub_map_open(heap, "m", 0, 0, 0));
	bool *replaced = shared_new(sizeof(*replaced));
	struct slub_entry entry;

	assert_ok(put(scene.map, 1, stamped_new(scene.heap, VALUE, 0, 1)));
	assert_ok(set(scene.map, 2, 2, TTL(1)));
	assert_refused(set(map, 1, 1, NULL), EROFS, "");
	wait_until(!has(map, 2, 2));
	assert_ok(get(map, 1, &entry));

	pid_t child = child_fork();

	if (!child) {
		wait_until(load_acquire(replaced));
		assert_true(stamp_holds(entry.value, VALUE, 1));
		assert_ok(slub_map_release(map, &entry));
		_exit(0);
	}
	slub_disconnect(heap);
	assert_ok(drop(scene.map, 1));
	assert_check_passes(scene.slubd);
	store_release(replaced, true);
	child_join(child);
}

static void test_capacity_is_exact_under_churn(void)
{
	enum {
		CAPACITY = 100
	};
	struct scene scene = scene_new(CAPACITY, 0, 0);
	uint64_t random = random_seed(1), keys[CAPACITY], next = 0;

	for (; next < CAPACITY; next++)
		assert_ok(set(scene.map, keys[next] = next, next, NULL));
	for (; next < 20000; next++) {
		uint64_t *key = &keys[random_below(&random, CAPACITY)];

		assert_refused(set(scene.map, next, 0, NULL), ENOSPC, "the map is full");
		assert_ok(set(scene.map, *key, 0, NULL));
		assert_ok(drop(scene.map, *key));
		assert_ok(set(scene.map, *key = next, next, NULL));
	}
	for (size_t at = 0; at < CAPACITY; at++)
		assert_true(has(scene.map, keys[at], keys[at]));
	assert_int_equal(count_keys(scene.map), CAPACITY);
}

static void test_limit_of_bytes_counts_what_the_heap_gives(void)
{
	struct scene scene = scene_new(1000, 16 * KIB, 0);
	uint64_t count = 0;

	assert_ok(put(scene.map, 1000, stamped_new(scene.heap, 4000, 0, 1)));

	uint64_t before = slubd_active_bytes(scene.slubd);

	while (!set(scene.map, count, count, NULL))
		count++;
	assert_true(count > 0);
	assert_refused(set(scene.map, count, 0, NULL), ENOSPC, "limit of bytes");

	uint64_t bytes = slubd_active_bytes(scene.slubd);

	assert_int_equal(map_figures(&scene)->bytes, bytes);
	assert_in_range(16 * KIB - bytes, 0, (bytes - before) / count - 1);
	assert_ok(set(scene.map, 0, 7, NULL));
	assert_refused(set_sized(scene.map, 0, 8, 2000, NULL), ENOSPC, "limit of bytes");
	assert_true(has(scene.map, 0, 7));
	assert_ok(drop(scene.map, 1000));
	assert_ok(set_sized(scene.map, 0, 8, 2000, NULL));
}

static void test_expired_entries_are_absent_and_make_room_without_the_daemon(void)
{
	enum {
		CAPACITY = 600
	};
	struct scene scene = scene_new(CAPACITY, 0, 0);
	void *spares[20];
	uint64_t key;

	for (key = 0; key < CAPACITY; key++)
		assert_ok(set(scene.map, key, key, TTL(key % 2 ? 3600000 : UINT64_MAX)));
	/* The entries that are yet to be written need free objects. */
	cpu_pin(0);
	for (key = 0; key < 20; key++)
		spares[key] = got(slub_alloc(scene.heap, 2 * VALUE, 0));
	for (key = 0; key < 20; key++)
		assert_ok(slub_free(scene.heap, spares[key]));
	child_stop(scene.slubd->pid);
	for (key = 0; key < CAPACITY; key += 100)
		assert_ok(set(scene.map, key, key, TTL(5)));

	int64_t written = clock_now();

	wait_until(clock_now() > written + 6 * MILLISECOND);
	assert_false(has(scene.map, 0, 0));
	assert_ok(set(scene.map, 100, 1, &(struct slub_write){ .if_absent = 1 }));
	for (key = CAPACITY; key < CAPACITY + 5; key++)
		assert_ok(set(scene.map, key, key, NULL));
	assert_refused(set(scene.map, key, key, NULL), ENOSPC, "full");
	child_continue(scene.slubd->pid);
	assert_int_equal(map_figures(&scene)->expiries, 6);
	assert_int_equal(count_keys(scene.map), CAPACITY);
}

static void test_eviction_spares_what_was_used(void)
{
	enum {
		CAPACITY = 1000
	};
	struct scene scene = scene_new(CAPACITY, 0, SLUB_EVICT);

	for (uint64_t key = 0; key < CAPACITY; key++)
		assert_ok(set(scene.map, key, key, NULL));
	assert_refused(set(scene.map, CAPACITY, 0, &(struct slub_write){ .if_version = 1 }), ESTALE,
		       "version");
	for (uint64_t key = 0; key < 100; key++)
		assert_true(has(scene.map, key, key));
	for (uint64_t key = CAPACITY; key < 5 * CAPACITY; key++) {
		assert_true(has(scene.map, key % 100, key % 100));
		assert_ok(set(scene.map, key, key, NULL));
	}
	for (uint64_t key = 5 * CAPACITY - 800; key < 5 * CAPACITY; key++)
		assert_true(has(scene.map, key, key));
	assert_false(has(scene.map, 100, 100));
	assert_int_equal(map_figures(&scene)->entries, CAPACITY);
	assert_int_equal(map_figures(&scene)->evictions, 4 * CAPACITY);
	assert_int_equal(map_figures(&scene)->hits, 4 * CAPACITY + 900);
	assert_int_equal(map_figures(&scene)->misses, 1);
}

static void test_eviction_by_bytes_spares_the_key_and_needs_a_chance(void)
{
	struct scene scene = scene_new(100, 4 * KIB, SLUB_EVICT);

	for (uint64_t key = 0; key < 20; key++)
		assert_ok(set(scene.map, key, key, NULL));
	assert_refused(set_sized(scene.map, 0, 1, 4090, NULL), ENOSPC, "alone");
	assert_int_equal(count_keys(scene.map), 20);

	struct slub_write how = { 0 };

	assert_ok(set(scene.map, 0, 0, &how));
	for (uint64_t key = 1; key < 20; key++)
		assert_true(has(scene.map, key, key));
	assert_ok(set_sized(scene.map, 0, 1, 3000,
			    &(struct slub_write){ .if_version = how.version }));
	assert_in_range(count_keys(scene.map), 2, 9);
	assert_in_range(map_figures(&scene)->bytes, 3000, 4 * KIB);
}

static void test_opening_keeps_the_limits_and_destroying_ends_all_handles(void)
{
	struct scene scene = scene_new(1, 0, 0);
	slub_channel *namesake = got(slub_channel_open(scene.heap, "gone", 1));
	slub_map *first = got(slub_map_open(scene.heap, "gone", 1, 0, 0));
	slub_map *second = got(slub_map_open(scene.heap, "gone", 50, 1, SLUB_EVICT));
	struct slub_write before = { 0 }, after = { 0 };
	void *object = stamped_new(scene.heap, VALUE, 0, 1);
	struct slub_entry entry;

	assert_ok(set(second, 1, 1, &before));
	assert_refused(set(second, 2, 2, NULL), ENOSPC, "full");
	assert_ok(slub_map_destroy(first));
	assert_fails(slub_map_open(scene.heap, "gone", 0, 0, 0), ENOENT, "no map has that name");
	first = got(slub_map_open(scene.heap, "gone", 1, 0, 0));
	assert_refused(get(second, 1, &entry), EPIPE, "destroyed");
	assert_refused(set(second, 1, 1, NULL), EPIPE, "destroyed");
	assert_refused(put(second, 1, object), EPIPE, "destroyed");
	assert_refused(drop(second, 1), EPIPE, "destroyed");
	assert_refused(slub_map_next(second, (uint64_t[2]){ 0 }, &entry), EPIPE, "destroyed");
	assert_ok(slub_free(scene.heap, object));
	assert_int_equal(slubd_active_bytes(scene.slubd), 0);
	assert_ok(slub_map_destroy(second));
	assert_ok(set(first, 1, 1, &after));
	assert_true(after.version != before.version);
	assert_ok(slub_map_destroy(first));
	assert_ok(slub_channel_destroy(namesake));
}

static void test_bad_input_changes_nothing(void)
{
	struct scene scene = scene_new(4, 0, 0);
	slub_heap *heap = scene.heap;
	slub_map *map = scene.map;
	slub_heap *other = client_new(scene.slubd);
	char *own = stamped_new(heap, VALUE, 0, 1);
	char *persistent = stamped_new(heap, VALUE, SLUB_PERSIST, 1);
	void *foreign = slub_at(heap, slub_offset_of(other, stamped_new(other, VALUE, 0, 1)));
	void *freed = stamped_new(heap, 5000, 0, 1);
	struct slub_entry entry = { 0 };
	char key[1025] = "";

	assert_ok(set(map, 1, 1, NULL));
	assert_ok(slub_free(heap, freed));

	uint64_t bytes = slubd_active_bytes(scene.slubd);

	assert_fails(slub_map_open(NULL, "x", 1, 0, 0), EINVAL, "NULL");
	assert_fails(slub_map_open(heap, NULL, 1, 0, 0), EINVAL, "NULL");
	assert_fails(slub_map_open(heap, "", 1, 0, 0), EINVAL, "name");
	assert_fails(slub_map_open(heap, "x", 1, 0, SLUB_ZERO), EINVAL, "flag");
	assert_fails(slub_map_open(heap, "x", 30000001, 0, 0), EINVAL, "at most 30000000");
	assert_fails(slub_map_open(heap, "x", (UINT64_C(1) << 32) + 1, 0, 0), EINVAL, "at most");
	for (size_t at = 0; at < 3; at++) {
		size_t length = (size_t[]){ 0, sizeof(key), 65537 }[at];

		assert_refused(slub_map_set(map, key, length, "", 0, NULL), EINVAL, "1 to 1,024");
		assert_refused(slub_map_put(map, key, length, own, 1, NULL), EINVAL, "1 to 1,024");
		assert_refused(slub_map_get(map, key, length, &entry), EINVAL, "1 to 1,024");
		assert_refused(slub_map_delete(map, key, length, 0), EINVAL, "1 to 1,024");
	}
	assert_refused(slub_map_get(map, NULL, 1, &entry), EINVAL, "key is NULL");
	assert_refused(slub_map_set(map, key, 1, NULL, 1, NULL), EINVAL, "value is NULL");
	assert_refused(slub_map_set(map, key, 1, key, SIZE_MAX, NULL), ENOMEM, "");
	assert_refused(slub_map_set(map, key, 1, key, SIZE_MAX - 64, NULL), ENOMEM, "");
	assert_refused(slub_map_put(map, key, 1, own, 4096, NULL), EINVAL, "more than the object");
	assert_refused(put(map, 1, NULL), EINVAL, "");
	assert_refused(put(map, 1, key), EINVAL, "");
	assert_refused(put(map, 1, own + 8), EINVAL, "");
	assert_refused(put(map, 1, foreign), EPERM, "another process");
	assert_refused(put(map, 1, persistent), EPERM, "persistent");
	assert_refused(put(map, 1, freed), EALREADY, "already free");
	assert_refused(get(map, 1, NULL), EINVAL, "NULL");
	assert_refused(slub_map_release(map, NULL), EINVAL, "NULL");
	assert_refused(slub_map_release(map, &entry), EINVAL, "does not hold");
	assert_refused(slub_map_next(map, NULL, &entry), EINVAL, "NULL");
	assert_refused(slub_map_next(map, (uint64_t[2]){ UINT64_MAX }, &entry), ENOENT, "no more");
	assert_refused(get(NULL, 1, &entry), EINVAL, "NULL");
	assert_refused(set(NULL, 1, 1, NULL), EINVAL, "NULL");
	assert_refused(put(NULL, 1, own), EINVAL, "NULL");
	assert_refused(drop(NULL, 1), EINVAL, "NULL");
	assert_refused(slub_map_release(NULL, &entry), EINVAL, "NULL");
	assert_refused(slub_map_next(NULL, (uint64_t[2]){ 0 }, &entry), EINVAL, "NULL");
	assert_refused(slub_map_destroy(NULL), EINVAL, "NULL");
	slub_map_close(NULL);
	assert_true(has(map, 1, 1));
	assert_int_equal(count_keys(map), 1);
	assert_int_equal(slubd_active_bytes(scene.slubd), bytes);
	assert_ok(slub_free(heap, persistent));
}

static void test_entries_count_among_the_holds(void)
{
	enum {
		HOLDS = 16384
	};
	struct scene scene = scene_new(HOLDS + 1, 0, 0);
	struct slub_entry *entries = shared_new(HOLDS * sizeof(*entries));
	struct slub_entry entry;

	assert_ok(put(scene.map, HOLDS, stamped_new(scene.heap, VALUE, 0, HOLDS)));
	for (uint64_t key = 0; key < HOLDS; key++) {
		assert_ok(set(scene.map, key, key, NULL));
		assert_ok(get(scene.map, key, &entries[key]));
	}
	assert_refused(set(scene.map, HOLDS, 0, NULL), ENOBUFS, "16,384");
	assert_refused(drop(scene.map, HOLDS), ENOBUFS, "16,384");
	assert_ok(slub_map_release(scene.map, &entries[0]));
	assert_refused(get(scene.map, HOLDS, &entry), ENOBUFS, "16,384");
	assert_ok(slub_map_release(scene.map, &entries[1]));
	assert_true(has(scene.map, HOLDS, HOLDS));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_keys_and_values_have_any_bytes),
		TEST(test_versions_decide_conditional_writes),
		TEST(test_put_hands_over_the_object),
		TEST(test_held_entries_outlast_their_keys_and_the_map),
		TEST(test_group_is_one_value),
		TEST(test_child_inherits_held_entries),
		TEST(test_capacity_is_exact_under_churn),
		TEST(test_limit_of_bytes_counts_what_the_heap_gives),
		TEST(test_expired_entries_are_absent_and_make_room_without_the_daemon),
		TEST(test_eviction_spares_what_was_used),
		TEST(test_eviction_by_bytes_spares_the_key_and_needs_a_chance),
		TEST(test_opening_keeps_the_limits_and_destroying_ends_all_handles),
		TEST(test_bad_input_changes_nothing),
		TEST(test_entries_count_among_the_holds),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

#include "tests/fault/crash/calls.h"

#include "shm/group.h"
#include "tests/fault/crash/tracee.h"

#define TRACED(call)                         \
	({                                   \
		tracee_pause();              \
		__auto_type result = (call); \
		tracee_pause();              \
		result;                      \
	})

enum {
	MAX_BULK = 64,
	COUNTED = UNDER_QUOTA | COMMITS_SEQUENCE | SAMPLED,
	GROUPED = COMMITS_SEQUENCE | SAMPLED,
	BATCHED = IN_NAMED_CACHE | COMMITS_SEQUENCE | MOVES_BATCH,
};

static void alloc_traced(struct victim *victim, unsigned flags)
{
	struct stock *stock = &victim->stock;
	void *object = got(TRACED(stock->cache ? slub_cache_alloc(stock->cache, flags)
					       : slub_alloc(stock->heap, SMALL_SIZE, flags)));

	assert_true(!(flags & SLUB_ZERO) || bytes_are(object, SMALL_SIZE, 0));
	stock_add(stock, object);
}

static void free_traced(struct victim *victim)
{
	struct stock *stock = &victim->stock;
	void *object = stock_pop(stock);

	assert_ok(TRACED(stock->cache ? slub_cache_free(stock->cache, object)
				      : slub_free(stock->heap, object)));
}

static void call_alloc(struct victim *victim)
{
	stock_grow(&victim->stock, 1);
	alloc_traced(victim, 0);
}

static void call_alloc_zero(struct victim *victim)
{
	stock_grow(&victim->stock, 1);
	alloc_traced(victim, SLUB_ZERO);
}

static void call_alloc_nowait(struct victim *victim)
{
	alloc_traced(victim, SLUB_NOWAIT);
}

/* Into the second half of a freed object, so that words and extents are in different orders. */
static void call_alloc_in_gap(struct victim *victim)
{
	struct stock *stock = &victim->stock;
	void *first = got(slub_alloc(stock->heap, 2 * SMALL_SIZE, 0));

	stock_grow(stock, 1);
	assert_ok(slub_free(stock->heap, first));
	stock_grow(stock, 1);
	alloc_traced(victim, 0);
}

static void construct(void *object)
{
	((char *)object)[SMALL_SIZE - 1] = 'c';
}

static void call_alloc_constructed(struct victim *victim)
{
	slub_cache *cache =
		got(slub_cache_create(victim->stock.heap, CACHE_NAME, SMALL_SIZE, 0, 0, construct));

	stock_grow(&victim->stock, 1);

	char *object = stock_add(&victim->stock, TRACED(slub_cache_alloc(cache, 0)));

	assert_int_equal(object[SMALL_SIZE - 1], 'c');
}

static void alloc_bulk_traced(struct victim *victim, size_t count)
{
	void *objects[MAX_BULK];

	assert_ok(TRACED(slub_cache_alloc_bulk(victim->stock.cache, 0, count, objects)));
	for (size_t at = 0; at < count; at++)
		stock_add(&victim->stock, objects[at]);
}

static void call_alloc_bulk(struct victim *victim)
{
	stock_grow(&victim->stock, 1);
	alloc_bulk_traced(victim, victim->batch - 1);
}

/* The list is empty, so a single allocation refills it, and a batch takes the rest. */
static void call_alloc_bulk_refill(struct victim *victim)
{
	stock_grow(&victim->stock, victim->batch);
	alloc_bulk_traced(victim, 3);
}

/* The list has the object that is asked for, and two of the three that the sheaf wants besides. */
static void call_sheaf_refill(struct victim *victim)
{
	slub_sheaf *sheaf = got(slub_sheaf_new(victim->stock.cache, 6));

	stock_grow(&victim->stock, 1);
	stock_add(&victim->stock, TRACED(slub_sheaf_alloc(sheaf, 0)));
	while (sheaf->count)
		stock_add(&victim->stock, slub_sheaf_alloc(sheaf, 0));
	slub_sheaf_destroy(sheaf);
}

static void call_sheaf_flush(struct victim *victim)
{
	struct stock *stock = &victim->stock;
	slub_sheaf *sheaf = got(slub_sheaf_new(stock->cache, 4));

	stock_grow(stock, 2 * victim->batch);
	while (sheaf->count < sheaf->capacity)
		slub_sheaf_free(sheaf, stock_pop(stock));

	void *object = stock_pop(stock);

	tracee_pause();
	slub_sheaf_free(sheaf, object);
	tracee_pause();
	slub_sheaf_destroy(sheaf);
}

static void call_refill(struct victim *victim)
{
	stock_grow(&victim->stock, victim->batch);
	alloc_traced(victim, 0);
}

/* The list has only stale hints, the active slab is full, and the one before it is not. */
static void call_refill_from_partial(struct victim *victim)
{
	struct stock *stock = &victim->stock;
	void *early[3];

	stock_grow(stock, ARRAY_SIZE(early));
	for (size_t at = 0; at < ARRAY_SIZE(early); at++)
		early[at] = stock_pop(stock);
	stock_grow(stock, 2 * victim->slab_objects - victim->batch - ARRAY_SIZE(early));
	assert_ok(slub_cache_free_bulk(stock->cache, ARRAY_SIZE(early), early));
	assert_ok(slub_cache_shrink(stock->cache));
	alloc_traced(victim, 0);
}

static void call_grow(struct victim *victim)
{
	stock_grow(&victim->stock, victim->slab_objects - victim->batch);
	alloc_traced(victim, 0);
}

static void call_first_free(struct victim *victim)
{
	stock_grow(&victim->stock, 2);
	free_traced(victim);
}

/* A process's first free takes another path. */
static void call_free(struct victim *victim)
{
	stock_grow(&victim->stock, 3);
	stock_trim(&victim->stock, 2);
	free_traced(victim);
}

static void call_flush(struct victim *victim)
{
	stock_grow(&victim->stock, 3 * victim->batch);
	stock_trim(&victim->stock, victim->batch);
	free_traced(victim);
}

/* One more than the list has room for. */
static void call_free_bulk(struct victim *victim)
{
	size_t count = 2 * victim->batch + 1;
	void *objects[MAX_BULK];

	assert_true(count <= MAX_BULK);
	stock_grow(&victim->stock, 3 * victim->batch);
	for (size_t at = 0; at < count; at++)
		objects[at] = stock_pop(&victim->stock);
	assert_ok(TRACED(slub_cache_free_bulk(victim->stock.cache, count, objects)));
}

/* The NULL makes each object go singly. */
static void call_free_bulk_mixed(struct victim *victim)
{
	stock_grow(&victim->stock, victim->batch);

	void *objects[] = { stock_pop(&victim->stock), NULL, stock_pop(&victim->stock) };

	assert_ok(TRACED(slub_cache_free_bulk(victim->stock.cache, ARRAY_SIZE(objects), objects)));
}

static void call_free_bulk_offered(struct victim *victim)
{
	struct stock *stock = &victim->stock;
	void *objects[2];

	stock_grow(stock, victim->batch);
	for (size_t at = 0; at < ARRAY_SIZE(objects); at++) {
		objects[at] = stock_pop(stock);
		got(slub_ref_of(stock->heap, objects[at]));
	}
	assert_ok(TRACED(slub_cache_free_bulk(stock->cache, ARRAY_SIZE(objects), objects)));
}

static void call_large_grow(struct victim *victim)
{
	stock_add(&victim->stock, TRACED(slub_alloc(victim->stock.heap, LARGE_SIZE, 0)));
}

static void call_large_reuse(struct victim *victim)
{
	stock_add(&victim->stock, slub_alloc(victim->stock.heap, LARGE_SIZE, 0));
	stock_trim(&victim->stock, 0);
	call_large_grow(victim);
}

static void call_large_free(struct victim *victim)
{
	stock_add(&victim->stock, slub_alloc(victim->stock.heap, LARGE_SIZE, 0));
	free_traced(victim);
}

static void resize_traced(struct victim *victim, size_t size)
{
	void *object = victim->stock.objects[victim->stock.count - 1];

	assert_ptr_equal(TRACED(slub_realloc(victim->stock.heap, object, size, 0)), object);
}

static void call_large_shrink(struct victim *victim)
{
	stock_add(&victim->stock, slub_alloc(victim->stock.heap, 2 * LARGE_SIZE, 0));
	resize_traced(victim, 3 * LARGE_SIZE / 2);
}

/* The survivor may make the daemon take the tail first, and the object then has to move. */
static void call_large_into_tail(struct victim *victim)
{
	struct stock *stock = &victim->stock;
	void *object = stock_add(stock, slub_alloc(stock->heap, 2 * LARGE_SIZE, 0));

	assert_ptr_equal(slub_realloc(stock->heap, object, 3 * LARGE_SIZE / 2, 0), object);
	object = TRACED(slub_realloc(stock->heap, object, 2 * LARGE_SIZE, 0));
	stock->objects[stock->count - 1] = got(object);
}

static void call_ref_of(struct victim *victim)
{
	slub_heap *heap = victim->stock.heap;
	void *object = stock_add(&victim->stock, slub_alloc(heap, SMALL_SIZE, 0));
	slub_ref ref = got(TRACED(slub_ref_of(heap, object)));

	assert_ptr_equal(slub_peek(heap, ref), object);
}

static slub_heap *gift_make(struct victim *victim)
{
	victim->gift = stamped_new(victim->stock.heap, SMALL_SIZE, 0, GIFT_STAMP);
	return victim->stock.heap;
}

static slub_heap *gift_offer(struct victim *victim)
{
	slub_heap *heap = gift_make(victim);

	victim->gift_ref = got(slub_give(heap, victim->gift, victim->survivor));
	return heap;
}

static void call_give(struct victim *victim)
{
	slub_heap *heap = gift_make(victim);
	slub_ref ref = got(TRACED(slub_give(heap, victim->gift, victim->survivor)));

	assert_ptr_equal(slub_peek(heap, ref), victim->gift);
}

static void call_give_to_heap(struct victim *victim)
{
	victim->survivor = SLUB_HEAP;
	call_give(victim);
}

static void call_publish(struct victim *victim)
{
	slub_heap *heap = gift_make(victim);

	assert_ok(TRACED(slub_publish(heap, GIFT_NAME, victim->gift)));
}

static void call_take_persistent(struct victim *victim)
{
	slub_heap *heap = victim->stock.heap;
	void *object = TRACED(slub_take(heap, victim->gift_ref));

	victim->won = object;
	if (!object) {
		assert_int_equal(errno, ESTALE);
		return;
	}
	assert_true(stamp_holds(object, SMALL_SIZE, GIFT_STAMP));
	stock_add(&victim->stock, object);
}

static void call_take(struct victim *victim)
{
	gift_offer(victim);
	call_take_persistent(victim);
}

static void call_free_ref(struct victim *victim)
{
	slub_heap *heap = gift_offer(victim);
	int error = TRACED(slub_free_ref(heap, victim->gift_ref));

	victim->won = !error;
	assert_true(!error || error == -ESTALE);
}

/* test-claims.c checks the channel, and this the object's way to the CPU list. */
static void call_ack(struct victim *victim)
{
	slub_heap *heap = victim->stock.heap;
	slub_channel *jobs = got(slub_channel_create(heap, NULL, 1, SLUB_ACKED));

	assert_ok(slub_send(jobs, got(slub_alloc(heap, SMALL_SIZE, 0)), 0, 0));

	const void *job = got(slub_claim(jobs, NULL, NULL, 0));

	assert_ok(TRACED(slub_ack(jobs, job)));
}

static void call_free_persistent(struct victim *victim)
{
	int error = TRACED(slub_free(victim->stock.heap, victim->gift));

	victim->won = !error;
	assert_true(!error || error == -EPERM);
}

static void call_first_alloc(struct victim *victim)
{
	alloc_traced(victim, 0);
}

static uint32_t range_of(slub_heap *heap, void *object)
{
	return ref_index(got(slub_ref_of(heap, object))) >> SHM_RANGE_SHIFT;
}

/* The fast path is open, and finds an object that is not in the footprint yet. */
static void call_alloc_in_new_range(struct victim *victim)
{
	slub_heap *heap = victim->stock.heap;
	void *tiny = got(slub_alloc(heap, TINY_SIZE, 0));
	uint32_t known = range_of(heap, tiny);

	assert_ok(slub_free(heap, tiny));
	alloc_traced(victim, 0);
	assert_int_not_equal(range_of(heap, victim->stock.objects[0]), known);
}

/* The first allocation takes the slow path, and the second fills the CPU's stock. */
static void call_alloc_from_stock(struct victim *victim)
{
	stock_grow(&victim->stock, 2);
	alloc_traced(victim, 0);
}

/* The stock is half full, and the third large object is one too many for it. */
static void call_free_to_full_stock(struct victim *victim)
{
	stock_grow(&victim->stock, 2);
	for (size_t at = 0; at < 3; at++)
		stock_add(&victim->stock, slub_alloc(victim->stock.heap, LARGE_SIZE, 0));
	stock_trim(&victim->stock, 3);
	free_traced(victim);
}

/* The root and its record fill a small object, so that the heap's room adds up. */
static void *group_new(struct victim *victim, size_t members)
{
	slub_heap *heap = victim->stock.heap;
	void *root = got(slub_alloc(heap, SMALL_SIZE - GROUP_RECORD, SLUB_GROUP));

	while (members--)
		stamp_write(got(slub_alloc_in(heap, root, SMALL_SIZE, 0, 0)), SMALL_SIZE,
			    GIFT_STAMP);
	return root;
}

static void call_alloc_root(struct victim *victim)
{
	stock_grow(&victim->stock, 1);
	stock_add(&victim->stock,
		  TRACED(slub_alloc(victim->stock.heap, SMALL_SIZE - GROUP_RECORD, SLUB_GROUP)));
}

static void member_alloc_traced(struct victim *victim, void *root)
{
	stock_add(&victim->stock, root);
	stock_add(&victim->stock,
		  TRACED(slub_alloc_in(victim->stock.heap, root, SMALL_SIZE, 0, 0)));
}

static void call_alloc_member(struct victim *victim)
{
	member_alloc_traced(victim, group_new(victim, 0));
}

/* The top of the index is full of patches that have no member. */
static void call_alloc_member_and_node(struct victim *victim)
{
	char *root = group_new(victim, 0);
	struct shm_group *group = (void *)(root + SMALL_SIZE - GROUP_RECORD);

	for (uint32_t at = 0; at < GROUP_KEYS; at++)
		group->top.keys[at] = UINT16_MAX + at;
	member_alloc_traced(victim, root);
	assert_true(group->top.child);
}

static void call_free_member(struct victim *victim)
{
	void *root = stock_add(&victim->stock, group_new(victim, 1));

	stock_add(&victim->stock, slub_alloc_in(victim->stock.heap, root, SMALL_SIZE, 0, 0));
	free_traced(victim);
}

static void call_free_root(struct victim *victim)
{
	stock_add(&victim->stock, group_new(victim, 2));
	free_traced(victim);
}

static void call_release_root(struct victim *victim)
{
	slub_heap *heap = victim->stock.heap;
	slub_ref ref = got(slub_ref_of(heap, group_new(victim, 2)));

	assert_ok(slub_free(heap, got(slub_hold(heap, ref))));
	assert_ok(TRACED(slub_release(heap, ref)));
}

const struct call calls[] = {
	{ "alloc", call_alloc, COMMITS_SEQUENCE },
	{ "alloc_zero", call_alloc_zero, COMMITS_SEQUENCE },
	{ "cache_alloc", call_alloc, COMMITS_SEQUENCE | IN_NAMED_CACHE },
	{ "cache_alloc_zero", call_alloc_zero, COMMITS_SEQUENCE | IN_NAMED_CACHE },
	{ "cache_alloc_constructed", call_alloc_constructed, COMMITS_SEQUENCE | IN_NAMED_CACHE },
	{ "cache_alloc_bulk", call_alloc_bulk, BATCHED },
	{ "cache_alloc_bulk_refill", call_alloc_bulk_refill, BATCHED | SAMPLED },
	{ "sheaf_refill", call_sheaf_refill, BATCHED | SAMPLED },
	{ "sheaf_flush", call_sheaf_flush, BATCHED | SAMPLED },
	{ "refill", call_refill, COMMITS_SEQUENCE },
	{ "refill_from_partial", call_refill_from_partial, COMMITS_SEQUENCE | IN_NAMED_CACHE },
	{ "grow", call_grow, COMMITS_SEQUENCE | ASKS_DAEMON },
	{ "free", call_free, COMMITS_SEQUENCE },
	{ "cache_free", call_free, COMMITS_SEQUENCE | IN_NAMED_CACHE },
	{ "cache_free_bulk", call_free_bulk, BATCHED },
	{ "cache_free_bulk_mixed", call_free_bulk_mixed, COMMITS_SEQUENCE | IN_NAMED_CACHE },
	{ "cache_free_bulk_offered", call_free_bulk_offered, COMMITS_SEQUENCE | IN_NAMED_CACHE },
	{ "flush", call_flush, COMMITS_SEQUENCE },
	{ "free_persistent", call_free_persistent,
	  COMMITS_SEQUENCE | REMOVES_GIFT | GIFT_IN_FULL_SLAB },
	{ "free_ref", call_free_ref, COMMITS_SEQUENCE | REMOVES_GIFT },
	{ "ack", call_ack, COMMITS_SEQUENCE | SAMPLED },
	{ "ref_of", call_ref_of, 0 },
	{ "take", call_take, REMOVES_GIFT },
	{ "give", call_give, LEAVES_GIFT },
	{ "give_to_heap", call_give_to_heap, LEAVES_GIFT },
	{ "publish", call_publish, LEAVES_GIFT | PUBLISHES_GIFT | ASKS_DAEMON },
	{ "large_grow", call_large_grow, ASKS_DAEMON },
	{ "large_reuse", call_large_reuse, 0 },
	{ "large_free", call_large_free, 0 },
	{ "large_shrink", call_large_shrink, SAMPLED },
	{ "large_into_tail", call_large_into_tail, 0 },
	{ "direct_alloc", call_alloc, WITHOUT_RSEQ },
	{ "direct_alloc_from_partial", call_refill_from_partial, WITHOUT_RSEQ | IN_NAMED_CACHE },
	{ "direct_free", call_free, WITHOUT_RSEQ },
	{ "direct_free_ref", call_free_ref, WITHOUT_RSEQ | REMOVES_GIFT },
	{ "direct_free_persistent", call_free_persistent,
	  WITHOUT_RSEQ | REMOVES_GIFT | GIFT_IN_FULL_SLAB },
	{ "debugged_alloc", call_alloc_zero, DEBUGGED },
	{ "debugged_free", call_free, DEBUGGED },
	{ "debugged_free_ref", call_free_ref, DEBUGGED | REMOVES_GIFT },
	{ "debugged_large_reuse", call_large_reuse, DEBUGGED },
	{ "packed_alloc", call_alloc_in_gap, PACKED },
	{ "packed_free", call_free, PACKED },
	{ "packed_free_ref", call_free_ref, PACKED | REMOVES_GIFT },
	{ "merged_free", call_free, MERGED | IN_NAMED_CACHE | COMMITS_SEQUENCE },
	{ "reserved_alloc", call_alloc_nowait, RESERVED_FOR_DMA | IN_NAMED_CACHE },
	{ "reserved_free", call_free, RESERVED_FOR_DMA | IN_NAMED_CACHE },
	{ "first_alloc", call_first_alloc, COMMITS_SEQUENCE | SAMPLED },
	{ "direct_first_alloc", call_first_alloc, WITHOUT_RSEQ | SAMPLED },
	{ "alloc_in_new_range", call_alloc_in_new_range,
	  COMMITS_SEQUENCE | IN_SECOND_RANGE | SAMPLED },
	{ "first_free", call_first_free, COMMITS_SEQUENCE | SAMPLED },
	{ "first_take", call_take_persistent, SAMPLED | REMOVES_GIFT | GIFT_IN_FULL_SLAB },
	{ "counted_alloc", call_alloc, COUNTED },
	{ "counted_alloc_from_stock", call_alloc_from_stock, COUNTED },
	{ "counted_cache_alloc", call_alloc_from_stock, COUNTED | IN_NAMED_CACHE },
	{ "counted_refill", call_refill, COUNTED },
	{ "counted_cache_refill", call_refill, COUNTED | IN_NAMED_CACHE },
	{ "counted_alloc_bulk", call_alloc_bulk, COUNTED | BATCHED },
	{ "counted_free_bulk", call_free_bulk, COUNTED | BATCHED },
	{ "counted_free", call_free, COUNTED },
	{ "counted_first_free", call_first_free, COUNTED },
	{ "counted_cache_free", call_free, COUNTED | IN_NAMED_CACHE },
	{ "counted_flush", call_flush, COUNTED },
	{ "counted_free_to_full_stock", call_free_to_full_stock, COUNTED },
	{ "counted_give", call_give, COUNTED | LEAVES_GIFT },
	{ "counted_take", call_take, COUNTED | REMOVES_GIFT },
	{ "group_alloc_root", call_alloc_root, GROUPED },
	{ "group_alloc_member", call_alloc_member, GROUPED },
	{ "group_alloc_member_and_node", call_alloc_member_and_node, GROUPED },
	{ "group_free_member", call_free_member, GROUPED },
	{ "group_free_root", call_free_root, GROUPED },
	{ "group_release_root", call_release_root, GROUPED },
	{ "group_debugged_alloc_root", call_alloc_root, DEBUGGED },
	{ "group_debugged_free_root", call_free_root, DEBUGGED },
	{ 0 },
};

#include "tests/fault/crash/requests.h"

#include "daemon/heap/store/ledger.h"
#include "shm/group.h"
#include "tests/fault/crash/admin.h"
#include "tests/fault/crash/remains.h"

#include <sys/prctl.h>
#include <sys/sysinfo.h>

#define NEW_NAME "new"
#define NEW_STAMP UINT64_C(0x6e6577)
#define NEW_SIZE (WORLD_SIZE + 64 * KIB)
#define COMMITS(what) (UINT32_C(1) << LEDGER_##what)

enum {
	BIG_SIZE = 2000, /* few to a slab, which keeps the daemon's loops short */
	RESERVE = 4,
	OLD_TUNING = 8,
	NEW_TUNING = 2,
	CLAIMS = 3,
};

/* Each request has a process of its own. */
static slub_heap *other;
static slub_cache *cache;
static slub_channel *channel;
static void *object;
static slub_ref ref;
static bool succeeded;

static void nothing(struct world *world)
{
	(void)world;
}

/* As a program that the ledger does not know yet. */
static void attach_make(struct world *world)
{
	must(prctl(PR_SET_NAME, "newcomer"));
	other = slubd_connect(world->slubd);
}

static void attach_conclude(struct world *world)
{
	assert_int_not_equal(got(slub_self(other)), world->owner);
	object = stamped_new(other, SMALL_SIZE, 0, NEW_STAMP);
	admin_assert_check_passes(world->slubd);
	assert_true(stamp_holds(object, SMALL_SIZE, NEW_STAMP));
	assert_ok(slub_free(other, object));
	slub_disconnect(other);
}

#define LONG_COMMAND "a name that needs a record of its own"

static void rename_prepare(struct world *world)
{
	other = slubd_connect(world->slubd);
	object = stamped_new(other, SMALL_SIZE, 0, NEW_STAMP);
	assert_ok(slub_set_name(other, "former"));
}

static void rename_make(struct world *world)
{
	(void)world;
	assert_ok(slub_set_name(other, LONG_COMMAND));
}

static void rename_conclude(struct world *world)
{
	assert_string_equal(json_text(slubd_client(world->slubd, slub_self(other)), "command"),
			    LONG_COMMAND);
	assert_true(stamp_holds(object, SMALL_SIZE, NEW_STAMP));
	assert_ok(slub_free(other, object));
	slub_disconnect(other);
}

static void removal_prepare(struct world *world)
{
	other = slubd_connect(world->slubd);
	got(slub_alloc(other, SMALL_SIZE, 0));
	got(slub_alloc(other, LARGE_SIZE, 0));
	ref = got(slub_ref_of(other, got(slub_alloc(other, SMALL_SIZE, 0))));
}

/* The check waits for the end of the sweep's cycle. */
static void removal_make(struct world *world)
{
	slub_owner owner = got(slub_self(other));

	slub_disconnect(other);
	admin_await_reclaim(world->slubd, owner);
	admin_assert_check_passes(world->slubd);
}

static void ref_conclude_stale(struct world *world)
{
	assert_fails(slub_peek(world->heap, ref), ESTALE, "stale");
}

static struct {
	pid_t pid;
	slub_owner owner;
	int64_t killed_at;
} victim;

static void kill_prepare(struct world *world)
{
	slub_ref *offered = shared_new(sizeof(*offered));
	slub_owner *owner = shared_new(sizeof(*owner));

	victim.pid = child_fork();
	if (!victim.pid) {
		*owner = got(slub_self(world->heap));
		store_release(
			offered,
			got(slub_ref_of(world->heap, got(slub_alloc(world->heap, LARGE_SIZE, 0)))));
		child_idle();
	}
	wait_until(ref = load_acquire(offered));
	victim.owner = *owner;
}

/* The shrink waits for the end of the quarantine, so the daemon is also killed during that. */
static void kill_make(struct world *world)
{
	victim.killed_at = clock_now();
	child_kill(victim.pid);
	admin_await_reclaim(world->slubd, victim.owner);
	admin_shrink(world->slubd);
	assert_true(clock_now() - victim.killed_at >= WORLD_QUARANTINE);
}

static void cache_create(struct world *world)
{
	cache = got(slub_cache_create(world->heap, NEW_NAME, SMALL_SIZE, 0, 0, NULL));
}

static void cache_create_conclude(struct world *world)
{
	slub_cache *again = got(slub_cache_create(world->heap, NEW_NAME, SMALL_SIZE, 0, 0, NULL));

	assert_ok(slub_cache_free(again, got(slub_cache_alloc(cache, 0))));
}

/* Leaves a cache with an empty slab, and a stale ref into that. */
static void cache_use(struct world *world)
{
	cache_create(world);
	ref = got(slub_ref_of(world->heap, got(slub_cache_alloc(cache, 0))));
	assert_ok(slub_free_ref(world->heap, ref));
}

static void cache_destroy(struct world *world)
{
	(void)world;
	assert_ok(slub_cache_destroy(cache));
}

static void cache_destroy_conclude(struct world *world)
{
	got(slub_cache_create(world->heap, NEW_NAME, 2 * SMALL_SIZE, 0, 0, NULL));
	ref_conclude_stale(world);
}

/* While the daemon is away, the client takes what it can of the slab that was coming or going. */
static void first_grant_prepare(struct world *world)
{
	cache_create(world);
	world->meanwhile.cache = cache;
}

static void retire_prepare(struct world *world)
{
	cache_use(world);
	world->meanwhile.cache = cache;
}

static void retire_make(struct world *world)
{
	(void)world;
	assert_ok(slub_cache_shrink(cache));
}

static void regrant_prepare(struct world *world)
{
	retire_prepare(world);
	retire_make(world);
}

static void grant_make(struct world *world)
{
	stock_add(&world->general, slub_cache_alloc(cache, 0));
}

static void grant_conclude(struct world *world)
{
	stock_fill(&world->meanwhile, SLUB_NOWAIT);
	assert_ok(slub_cache_free(cache, stock_pop(&world->general)));
}

static void large_grant_make(struct world *world)
{
	stock_add(&world->general, slub_alloc(world->heap, 2 * LARGE_SIZE, 0));
}

/* The object's slab changes its size class, and so its mark. Only a slab that the next daemon
 * grants to the bystander can be in its way. */
static void large_extend_make(struct world *world)
{
	void **last = &world->general.objects[world->general.count - 1];
	void *grown = got(slub_realloc(world->heap, *last, 3 * LARGE_SIZE, 0));

	assert_true(grown == *last || !world->doomed);
	*last = grown;
}

static void large_trim_prepare(struct world *world)
{
	large_grant_make(world);

	void *last = world->general.objects[world->general.count - 1];

	assert_ptr_equal(slub_realloc(world->heap, last, 5 * LARGE_SIZE / 4, 0), last);
}

static void large_trim_make(struct world *world)
{
	admin_shrink(world->slubd);
}

static void publish_prepare(struct world *world)
{
	object = stamped_new(world->heap, SMALL_SIZE, 0, NEW_STAMP);
}

static void publish_make(struct world *world)
{
	assert_ok(slub_publish(world->heap, NEW_NAME, object));
	succeeded = true;
}

static void publish_try(struct world *world)
{
	succeeded = !slub_publish(world->heap, NEW_NAME, object);
}

/* It has its name and is the heap's, or neither, just as the call said. */
static void publish_conclude(struct world *world)
{
	ref = got(slub_ref_of(world->heap, object));
	assert_int_equal(slub_lookup(world->heap, NEW_NAME), succeeded ? ref : 0);
	admin_assert_check_passes(world->slubd);
	assert_int_equal(json_number(admin_report(world->slubd, "meminfo"), "persistent_objects"),
			 1 + succeeded);
	assert_true(stamp_holds(object, SMALL_SIZE, NEW_STAMP));
	assert_ok(slub_free(world->heap, object));
}

static void unname_prepare(struct world *world)
{
	publish_prepare(world);
	publish_make(world);
	assert_ok(slub_free(world->heap, object));
}

static void unname_make(struct world *world)
{
	assert_fails(slub_lookup(world->heap, NEW_NAME), ENOENT, "name");
}

static void unname_conclude(struct world *world)
{
	publish_prepare(world);
	publish_make(world);
	publish_conclude(world);
}

static void resize_make(struct world *world)
{
	succeeded = admin_try_resize(world->slubd, NEW_SIZE);
}

static void resize_conclude(struct world *world)
{
	world->size = json_number(admin_report(world->slubd, "meminfo"), "total_bytes");
	assert_true(world->size == NEW_SIZE || (world->size == WORLD_SIZE && !succeeded));
}

static json_object *cache_report(const struct world *world)
{
	return admin_report(world->slubd, "slab/" NEW_NAME);
}

static size_t alias_count(const struct world *world)
{
	return json_object_array_length(
		json_member(admin_report(world->slubd, "aliases"), "aliases"));
}

/* No general cache has its stride, so it takes two records. */
static void alias_create(struct world *world)
{
	cache = got(slub_cache_create(world->heap, NEW_NAME, BIG_SIZE, 0, SLUB_MERGE, NULL));
}

static void alias_create_conclude(struct world *world)
{
	assert_int_equal(alias_count(world), 1);
	assert_ok(slub_cache_free(cache, got(slub_cache_alloc(cache, 0))));
}

static void alias_destroy_conclude(struct world *world)
{
	assert_int_equal(alias_count(world), 0);
	alias_create(world);
	alias_create_conclude(world);
}

static bool tune_try(const struct world *world, uint32_t value)
{
	json_object *report = cache_report(world);

	return admin_try_tune(world->slubd, (uint32_t)json_number(report, "index"),
			      (uint32_t)json_number(report, "serial"), value);
}

/* Twice, so that both of its records are in use. */
static void tune_prepare(struct world *world)
{
	retire_prepare(world);
	assert_true(tune_try(world, 7) && tune_try(world, OLD_TUNING));
	/* Each has left a sweep to a timer. The first shrink runs it, and the second settles the
	 * cache, so that every trial starts from the same state. */
	assert_ok(slub_cache_shrink(cache));
	assert_ok(slub_cache_shrink(cache));
}

static void tune_make(struct world *world)
{
	succeeded = tune_try(world, NEW_TUNING);
}

static void tune_conclude(struct world *world)
{
	json_object *report = cache_report(world);
	uint64_t value = json_number(report, "cpu_partial");

	assert_true(value == NEW_TUNING || (value == OLD_TUNING && !succeeded));
	assert_int_equal(json_number(report, "min_partial"), value);
}

static void dma_create(struct world *world)
{
	cache = got(slub_cache_create(world->heap, NEW_NAME, BIG_SIZE, 0, SLUB_DMA, NULL));
}

static void reserve_make(struct world *world)
{
	(void)world;
	assert_ok(slub_cache_reserve(cache, RESERVE));
}

/* The slabs are those that one undisturbed request would have made. */
static void reserve_conclude(struct world *world)
{
	json_object *report = cache_report(world);
	uint64_t each = json_number(report, "objects_per_slab");

	assert_int_equal(json_number(report, "reserve"), RESERVE);
	assert_int_equal(json_number(report, "objects"),
			 round_up(RESERVE, each) +
				 each * ((uint64_t)get_nprocs_conf() + SHM_RESERVE_STOPPED));
	admin_assert_check_passes(world->slubd);
	cache_destroy(world);
}

static void reserve_destroy_prepare(struct world *world)
{
	dma_create(world);
	reserve_make(world);
	ref = got(slub_ref_of(world->heap, got(slub_cache_alloc(cache, 0))));
	assert_ok(slub_free_ref(world->heap, ref));
}

static void quarantine_prepare(struct world *world)
{
	dma_create(world);
	other = slubd_connect(world->slubd);

	slub_cache *same = got(slub_cache_create(other, NEW_NAME, BIG_SIZE, 0, SLUB_DMA, NULL));

	got(slub_cache_alloc(same, 0));
	ref = got(slub_ref_of(other, got(slub_cache_alloc(same, 0))));
}

static void quarantine_conclude(struct world *world)
{
	admin_assert_check_passes(world->slubd);
	assert_int_equal(json_number(cache_report(world), "quarantined_objects"), 2);
	ref_conclude_stale(world);
	world->pinned = WORLD_SLAB;
}

static void packed_prepare(struct world *world)
{
	admin_assert_check_passes(world->slubd);

	uint64_t taken = json_number(admin_report(world->slubd, "slab/kmalloc-packed-512"),
				     "active_objects");

	stock_grow(&world->general, WORLD_SLAB / SMALL_SIZE - taken);
}

static void packed_make(struct world *world)
{
	stock_grow(&world->general, 1);
	stock_trim(&world->general, world->general.count - 1);
	admin_shrink(world->slubd);
}

static void channel_create(struct world *world)
{
	channel = got(slub_channel_open(world->heap, NEW_NAME, 2));
}

static void message_expect(struct world *world, slub_channel *from)
{
	object = got(slub_receive(from, NULL, 0));
	assert_true(stamp_holds(object, SMALL_SIZE, NEW_STAMP));
	assert_ok(slub_free(world->heap, object));
}

static void channel_create_conclude(struct world *world)
{
	assert_ok(slub_send(channel, stamped_new(world->heap, SMALL_SIZE, 0, NEW_STAMP), 0, 0));
	message_expect(world, got(slub_channel_open(world->heap, NEW_NAME, 0)));
}

/* Another client has sent one object and broadcast one, and holds one that it has freed. */
static void sender_prepare(struct world *world)
{
	channel_create(world);
	other = slubd_connect(world->slubd);

	struct slub_delivery to = { .channel = got(slub_channel_open(other, NEW_NAME, 0)) };

	assert_ok(slub_send(to.channel, stamped_new(other, SMALL_SIZE, 0, NEW_STAMP), 0, 0));
	assert_ok(slub_broadcast(other, stamped_new(other, SMALL_SIZE, 0, NEW_STAMP), 0, &to, 1));
	ref = got(slub_ref_of(other, got(slub_alloc(other, SMALL_SIZE, 0))));
	assert_ok(slub_free(other, got(slub_hold(other, ref))));
}

static void sender_removal_conclude(struct world *world)
{
	admin_assert_check_passes(world->slubd);
	message_expect(world, channel);
	message_expect(world, channel);
}

static void channel_destroy_prepare(struct world *world)
{
	sender_prepare(world);
	removal_make(world);
}

static void channel_destroy_make(struct world *world)
{
	assert_ok(slub_channel_destroy(channel));
	admin_assert_check_passes(world->slubd);
}

static void channel_destroy_conclude(struct world *world)
{
	assert_fails(slub_channel_open(world->heap, NEW_NAME, 0), ENOENT, "no channel");
	channel_create(world);
	channel_create_conclude(world);
}

/* What the victim of a reclaim leaves behind, in memory that it shares with the client. */
static struct estate {
	slub_ref unsent;
	slub_ref unsent_persistent;
	slub_ref held; /* by the victim and the survivor */
	slub_ref discarded;
	slub_owner owner;
} * estate;

static slub_ref send_halfway(slub_heap *heap, unsigned flags)
{
	slub_ref sent = got(slub_ref_of(heap, stamped_new(heap, SMALL_SIZE, flags, NEW_STAMP)));

	remains_leave_unsent(channel, sent);
	return sent;
}

static void estate_make(void *context)
{
	slub_heap *heap = context;
	slub_channel *doomed = got(slub_channel_open(heap, "doomed", 2));

	object = got(slub_alloc(heap, SMALL_SIZE, 0));
	estate->discarded = got(slub_ref_of(heap, object));
	assert_ok(slub_send(doomed, object, 0, 0));
	assert_ok(slub_send(channel, stamped_new(heap, SMALL_SIZE, 0, NEW_STAMP), 0, 0));
	estate->unsent = send_halfway(heap, 0);
	estate->unsent_persistent = send_halfway(heap, SLUB_PERSIST);
	estate->held = got(slub_ref_of(heap, stamped_new(heap, SMALL_SIZE, 0, NEW_STAMP)));
	got(slub_hold(heap, estate->held));
	/* This one has no other reader, and is large enough for the quarantine. */
	ref = got(slub_ref_of(heap, got(slub_alloc(heap, LARGE_SIZE, 0))));
	assert_ok(slub_free(heap, got(slub_hold(heap, ref))));
	store_release(&estate->owner, got(slub_self(heap)));
	child_idle();
}

static void reclaim_prepare(struct world *world)
{
	channel_create(world);
	estate = shared_new(sizeof(*estate));
	victim.pid = child_start(estate_make, world->heap);
	wait_until(victim.owner = load_acquire(&estate->owner));
	object = got(slub_hold(world->heap, estate->held));
}

/* The victim is the last to have the destroyed channel open. Nothing here asks for an audit. */
static void reclaim_make(struct world *world)
{
	assert_ok(slub_channel_destroy(got(slub_channel_open(world->heap, "doomed", 0))));
	child_kill(victim.pid);
	admin_await_reclaim(world->slubd, victim.owner);
	wait_until(!slub_peek(world->heap, estate->discarded));
}

static void reclaim_conclude(struct world *world)
{
	slub_heap *heap = world->heap;

	assert_fails(slub_peek(heap, estate->unsent), ESTALE, "stale");
	assert_fails(slub_peek(heap, estate->held), ESTALE, "stale");
	admin_assert_check_passes(world->slubd);
	assert_int_equal(remains_holder(heap, estate->held), holder_make(HOLDER_LENT, 0));
	assert_true(stamp_holds(object, SMALL_SIZE, NEW_STAMP));
	assert_ok(slub_release(heap, estate->held));
	assert_int_equal(word_kind(remains_holder(heap, estate->unsent_persistent)), HOLDER_HEAP);
	assert_ok(slub_free_ref(heap, estate->unsent_persistent));
	message_expect(world, channel);
	assert_fails(slub_receive(channel, NULL, 0), EAGAIN, "");
}

static void inbox_create(struct world *world)
{
	channel = got(slub_channel_create(world->heap, NULL, 1, SLUB_ACKED));
}

static void claim_expect(unsigned attempt)
{
	unsigned attempts;
	const void *claimed = got(slub_claim(channel, NULL, &attempts, 0));

	assert_int_equal(attempts, attempt);
	assert_true(stamp_holds(claimed, SMALL_SIZE, NEW_STAMP));
	assert_ok(slub_ack(channel, claimed));
}

static void message_send_to(slub_heap *heap, uint64_t id)
{
	assert_ok(slub_send_to(heap, id, stamped_new(heap, SMALL_SIZE, 0, NEW_STAMP), 0, 0));
}

static void inbox_create_conclude(struct world *world)
{
	admin_assert_check_passes(world->slubd);
	message_send_to(world->heap, slub_channel_id(channel));
	claim_expect(1);
}

/* Another client has claimed two messages, and got halfway through acknowledging a third. */
static void claimer_prepare(struct world *world)
{
	channel = got(slub_channel_create(world->heap, NEW_NAME, CLAIMS, SLUB_ACKED));
	other = slubd_connect(world->slubd);

	slub_channel *same = got(slub_channel_open(other, NEW_NAME, 0));

	for (int at = 0; at < CLAIMS; at++) {
		message_send_to(world->heap, slub_channel_id(channel));
		ref = got(slub_ref_of(other, (void *)got(slub_claim(same, NULL, NULL, 0))));
	}
	remains_leave_freeing(other, ref);
}

/* Nothing here asks for an audit, which would give back what the death has not. */
static void claimer_removal_make(struct world *world)
{
	slub_owner owner = got(slub_self(other));

	slub_disconnect(other);
	admin_await_reclaim(world->slubd, owner);
}

static void claimer_removal_conclude(struct world *world)
{
	for (int at = 1; at < CLAIMS; at++)
		claim_expect(2);
	assert_int_equal(slub_channel_count(channel, NULL), 0);
	for (int at = 0; at < CLAIMS; at++)
		message_send_to(world->heap, slub_channel_id(channel));
	for (int at = 0; at < CLAIMS; at++)
		claim_expect(1);
	assert_fails(slub_claim(channel, NULL, NULL, 0), EAGAIN, "");
}

/* One message is queued, one claimed and one given back. */
static void discard_prepare(struct world *world)
{
	channel = got(slub_channel_create(world->heap, NEW_NAME, CLAIMS, SLUB_ACKED));
	for (int at = 0; at < CLAIMS; at++)
		message_send_to(world->heap, slub_channel_id(channel));
	object = (void *)got(slub_claim(channel, NULL, NULL, 0));
	assert_ok(slub_nack(channel, got(slub_claim(channel, NULL, NULL, 0))));
}

static void discard_make(struct world *world)
{
	assert_ok(slub_channel_destroy(got(slub_channel_open(world->heap, NEW_NAME, 0))));
	admin_assert_check_passes(world->slubd);
}

static void discard_conclude(struct world *world)
{
	admin_assert_check_passes(world->slubd);
	assert_true(stamp_holds(object, SMALL_SIZE, NEW_STAMP));
	got(slub_ref_of(world->heap, object));
	assert_refused(slub_ack(channel, object), EPIPE, "destroyed");
}

static uint64_t abandoned_ids[2];

/* Another client is the only one to have an inbox and a transient channel open. */
static void abandon_prepare(struct world *world)
{
	other = slubd_connect(world->slubd);
	for (size_t at = 0; at < ARRAY_SIZE(abandoned_ids); at++) {
		abandoned_ids[at] = slub_channel_id(
			got(slub_channel_create(other, at ? NEW_NAME : NULL, 1, SLUB_TRANSIENT)));
		message_send_to(world->heap, abandoned_ids[at]);
	}
}

static void abandon_conclude(struct world *world)
{
	admin_assert_check_passes(world->slubd);
	assert_fails(slub_channel_open(world->heap, NEW_NAME, 0), ENOENT, "no channel");
	inbox_create(world);
	object = got(slub_alloc(world->heap, SMALL_SIZE, 0));
	for (size_t at = 0; at < ARRAY_SIZE(abandoned_ids); at++)
		assert_refused(slub_send_to(world->heap, abandoned_ids[at], object, 0, 0), EPIPE,
			       "");
	assert_ok(slub_free(world->heap, object));
}

/* The top of the index is full of patches that have no member, so only a node leads to them. */
static void group_prepare(struct world *world)
{
	other = slubd_connect(world->slubd);

	char *root = got(slub_alloc(other, SMALL_SIZE - GROUP_RECORD, SLUB_GROUP));
	struct shm_group *group = (void *)(root + SMALL_SIZE - GROUP_RECORD);

	for (uint32_t at = 0; at < GROUP_KEYS; at++)
		group->top.keys[at] = UINT16_MAX + at;
	got(slub_alloc_in(other, root, SMALL_SIZE, 0, 0));
	got(slub_alloc_in(other, root, LARGE_SIZE, 0, 0));
	ref = got(slub_ref_of(other, root));
}

/* The next daemon's first audit may leave the root to one more reclaim. */
static void group_conclude(struct world *world)
{
	wait_until(word_kind(remains_holder(world->heap, ref)) != HOLDER_DYING);
	ref_conclude_stale(world);
}

static slub_map *map;

static void map_create(struct world *world)
{
	map = got(slub_map_open(world->heap, NEW_NAME, 2, 0, 0));
}

static void map_create_conclude(struct world *world)
{
	assert_ok(slub_map_set(map, "a", 1, NULL, 0, &(struct slub_write){ .if_absent = 1 }));
	assert_ok(slub_map_delete(got(slub_map_open(world->heap, NEW_NAME, 0, 0, 0)), "a", 1, 0));
}

static void map_fill(struct world *world)
{
	map_create(world);
	assert_ok(slub_map_put(map, "a", 1, got(slub_alloc(world->heap, SMALL_SIZE, 0)), 0, NULL));
}

static void map_destroy_make(struct world *world)
{
	assert_ok(slub_map_destroy(map));
	admin_assert_check_passes(world->slubd);
}

/* Whatever the map had must have gone. */
static void map_assert_freed(struct world *world)
{
	admin_assert_check_passes(world->slubd);

	json_object *statistics = admin_report(world->slubd, "statistics");

	assert_int_equal(json_number(statistics, "map_objects"), 0);
	assert_int_equal(json_number(statistics, "lent_objects"), 0);
}

static void map_destroy_conclude(struct world *world)
{
	assert_fails(slub_map_open(world->heap, NEW_NAME, 0, 0, 0), ENOENT, "no map");
	map_assert_freed(world);
	map_create(world);
	map_create_conclude(world);
}

static void map_writer_prepare(struct world *world)
{
	map_fill(world);
	other = slubd_connect(world->slubd);
	remains_leave_committed(got(slub_map_open(other, NEW_NAME, 0, 0, 0)), "a",
				stamped_new(other, SMALL_SIZE, 0, NEW_STAMP));
}

static void map_writer_conclude(struct world *world)
{
	struct slub_entry entry;

	admin_assert_check_passes(world->slubd);
	assert_ok(slub_map_get(map, "a", 1, &entry));
	assert_true(stamp_holds(entry.value, SMALL_SIZE, NEW_STAMP));
	assert_ok(slub_map_release(map, &entry));
	assert_ok(slub_map_delete(map, "a", 1, 0));
	map_assert_freed(world);
}

const struct request requests[] = {
	{ "attach", nothing, attach_make, attach_conclude, COMMITS(PROGRAMS) | COMMITS(CLIENTS),
	  0 },
	{ "rename", rename_prepare, rename_make, rename_conclude,
	  COMMITS(COMMANDS) | COMMITS(PROGRAMS) | COMMITS(RENAMES), SAMPLED },
	{ "client_removal", removal_prepare, removal_make, ref_conclude_stale,
	  COMMITS(CLIENTS) | COMMITS(SLABS), 0 },
	{ "client_kill", kill_prepare, kill_make, ref_conclude_stale,
	  COMMITS(CLIENTS) | COMMITS(SLABS), SAMPLED },
	{ "cache_create", nothing, cache_create, cache_create_conclude, COMMITS(CACHES), 0 },
	{ "cache_destroy", cache_use, cache_destroy, cache_destroy_conclude,
	  COMMITS(SLABS) | COMMITS(CACHES), 0 },
	{ "first_grant", first_grant_prepare, grant_make, grant_conclude,
	  COMMITS(LEAVES) | COMMITS(RUNS) | COMMITS(SLABS), 0 },
	{ "regrant", regrant_prepare, grant_make, grant_conclude, COMMITS(SLABS), 0 },
	{ "large_grant", nothing, large_grant_make, nothing, COMMITS(SLABS), 0 },
	{ "large_extend", large_grant_make, large_extend_make, nothing, COMMITS(SLABS), 0 },
	{ "large_trim", large_trim_prepare, large_trim_make, nothing, COMMITS(SLABS), SAMPLED },
	{ "retire", retire_prepare, retire_make, ref_conclude_stale, COMMITS(SLABS), 0 },
	{ "publish", publish_prepare, publish_make, publish_conclude, COMMITS(NAMES), 0 },
	{ "publish_giving_up", publish_prepare, publish_try, publish_conclude, COMMITS(NAMES),
	  GIVES_UP },
	{ "name_removal", unname_prepare, unname_make, unname_conclude, COMMITS(NAMES), 0 },
	{ "resize", nothing, resize_make, resize_conclude, COMMITS(SIZE_PAGES), 0 },
	{ "alias_create", nothing, alias_create, alias_create_conclude,
	  COMMITS(CACHES) | COMMITS(ALIASES), SAMPLED },
	{ "alias_destroy", alias_create, cache_destroy, alias_destroy_conclude,
	  COMMITS(CACHES) | COMMITS(ALIASES), 0 },
	{ "tune", tune_prepare, tune_make, tune_conclude, COMMITS(TUNINGS), SAMPLED },
	{ "dma_reserve", dma_create, reserve_make, reserve_conclude,
	  COMMITS(TUNINGS) | COMMITS(SLABS), NEEDS_RESERVE | SAMPLED },
	{ "dma_reserve_destroy", reserve_destroy_prepare, cache_destroy, cache_destroy_conclude,
	  COMMITS(SLABS) | COMMITS(CACHES), NEEDS_RESERVE | SAMPLED },
	{ "dma_quarantine", quarantine_prepare, removal_make, quarantine_conclude, COMMITS(CLIENTS),
	  0 },
	{ "packed_grant_and_retire", packed_prepare, packed_make, nothing,
	  COMMITS(SIDES) | COMMITS(SLABS), ON_PACKED_HEAP | SAMPLED },
	{ "channel_create", nothing, channel_create, channel_create_conclude, COMMITS(CHANNELS),
	  SAMPLED },
	{ "sender_removal", sender_prepare, removal_make, sender_removal_conclude, COMMITS(CLIENTS),
	  SAMPLED },
	{ "channel_destroy", channel_destroy_prepare, channel_destroy_make,
	  channel_destroy_conclude, COMMITS(CHANNELS), 0 },
	{ "reclaim", reclaim_prepare, reclaim_make, reclaim_conclude,
	  COMMITS(CLIENTS) | COMMITS(CHANNELS), SAMPLED },
	{ "inbox_create", nothing, inbox_create, inbox_create_conclude, COMMITS(CHANNELS),
	  SAMPLED },
	{ "claimer_removal", claimer_prepare, claimer_removal_make, claimer_removal_conclude,
	  COMMITS(CLIENTS), SAMPLED },
	{ "cells_discard", discard_prepare, discard_make, discard_conclude, COMMITS(CHANNELS),
	  SAMPLED },
	{ "channel_abandon", abandon_prepare, removal_make, abandon_conclude,
	  COMMITS(CLIENTS) | COMMITS(CHANNELS), SAMPLED },
	{ "group_end", group_prepare, removal_make, group_conclude, COMMITS(CLIENTS), SAMPLED },
	{ "map_create", nothing, map_create, map_create_conclude, COMMITS(CHANNELS), SAMPLED },
	{ "map_destroy", map_fill, map_destroy_make, map_destroy_conclude, COMMITS(CHANNELS),
	  SAMPLED },
	{ "map_writer_removal", map_writer_prepare, removal_make, map_writer_conclude,
	  COMMITS(CLIENTS), SAMPLED },
	{ 0 },
};

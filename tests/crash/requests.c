#include "tests/crash/requests.h"

#include "daemon/heap/ledger.h"
#include "tests/crash/admin.h"

#include <fcntl.h>
#include <sys/prctl.h>

#define NEW_NAME "new"
#define NEW_STAMP UINT64_C(0x6e6577)
#define NEW_SIZE (WORLD_SIZE + 64 * KIB)
#define COMMITS(what) (UINT32_C(1) << LEDGER_##what)

/* Each request has a process of its own. */
static slub_heap *other;
static slub_cache *cache;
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

static void removal_prepare(struct world *world)
{
	other = slubd_connect(world->slubd);
	got(slub_alloc(other, SMALL_SIZE, 0));
	got(slub_alloc(other, LARGE_SIZE, 0));
	ref = got(slub_ref_of(other, got(slub_alloc(other, SMALL_SIZE, 0))));
}

static bool ledger_has_client(const struct slubd *slubd, slub_owner owner)
{
	AUTO_CLOSE int fd = must(open(text_format("%s/ledger", slubd->backing_dir), O_RDONLY));
	struct ledger_header header;
	struct ledger_client client;

	assert_int_equal(pread(fd, &header, sizeof(header), 0), sizeof(header));

	uint64_t offset = header.constants.tables[LEDGER_CLIENTS].offset +
			  owner % SHM_MAX_CLIENTS * sizeof(client);

	assert_int_equal(pread(fd, &client, sizeof(client), (off_t)offset), sizeof(client));
	return client.seal != LEDGER_VACANT;
}

/* The check waits for the end of the sweep's cycle. */
static void removal_make(struct world *world)
{
	slub_owner owner = got(slub_self(other));

	slub_disconnect(other);
	wait_until(!ledger_has_client(world->slubd, owner));
	admin_assert_check_passes(world->slubd);
}

static void ref_conclude_stale(struct world *world)
{
	assert_fails(slub_peek(world->heap, ref), ESTALE, "stale");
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

const struct request requests[] = {
	{ "attach", nothing, attach_make, attach_conclude, COMMITS(PROGRAMS) | COMMITS(CLIENTS),
	  false },
	{ "client_removal", removal_prepare, removal_make, ref_conclude_stale,
	  COMMITS(CLIENTS) | COMMITS(SLABS), false },
	{ "cache_create", nothing, cache_create, cache_create_conclude, COMMITS(CACHES), false },
	{ "cache_destroy", cache_use, cache_destroy, cache_destroy_conclude,
	  COMMITS(SLABS) | COMMITS(CACHES), false },
	{ "first_grant", first_grant_prepare, grant_make, grant_conclude,
	  COMMITS(LEAVES) | COMMITS(RUNS) | COMMITS(SLABS), false },
	{ "regrant", regrant_prepare, grant_make, grant_conclude, COMMITS(SLABS), false },
	{ "large_grant", nothing, large_grant_make, nothing, COMMITS(SLABS), false },
	{ "retire", retire_prepare, retire_make, ref_conclude_stale, COMMITS(SLABS), false },
	{ "publish", publish_prepare, publish_make, publish_conclude, COMMITS(NAMES), false },
	{ "publish_giving_up", publish_prepare, publish_try, publish_conclude, COMMITS(NAMES),
	  true },
	{ "name_removal", unname_prepare, unname_make, unname_conclude, COMMITS(NAMES), false },
	{ "resize", nothing, resize_make, resize_conclude, COMMITS(SIZE_PAGES), false },
	{ 0 },
};

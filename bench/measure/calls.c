/* Calls and requests with a table nearly full, and with a tenth of that in it. */
#include "bench/measure/scene.h"

#include <errno.h>
#include <inttypes.h>
#include <sys/mman.h>
#include <sys/uio.h>

enum {
	SPARE_SLOTS = 8, /* that one sample may use up, in a table of caches or channels */
	MERGED_SIZE = 272,
	DMA_SIZE = 4096,
};

static const char *name_of(uint32_t number)
{
	return text_of("bench-%u", number);
}

static const char *name_any(struct stage *stage)
{
	return name_of(random_below(&stage->random, stage->size));
}

static const char *name_new(void)
{
	static unsigned made;

	return text_of("new-%u", made++);
}

static void report_get(struct stage *stage, const char *path)
{
	free(GOT(slub_report(stage->heap, path)));
}

/* Caches and aliases. The handles stay open. */

static slub_cache *cache_open(struct stage *stage, const char *name, unsigned flags)
{
	return GOT(slub_cache_create(stage->heap, name, MERGED_SIZE, 0, flags, NULL));
}

static void caches_prepare(struct stage *stage)
{
	for (uint32_t i = 0; i < stage->size; i++)
		stage->cache = cache_open(stage, name_of(i), 0);
}

static void aliases_prepare(struct stage *stage)
{
	for (uint32_t i = 0; i < stage->size; i++)
		cache_open(stage, name_of(i), SLUB_MERGE);
}

static void cache_open_step(struct stage *stage)
{
	slub_cache_close(cache_open(stage, name_any(stage), 0));
}

static void cache_create_step(struct stage *stage)
{
	cache_open(stage, name_new(), 0);
}

static void cache_destroy_step(struct stage *stage)
{
	slub_cache *cache = cache_open(stage, "brief", 0);

	OK(slub_cache_free(cache, GOT(slub_cache_alloc(cache, 0))));
	OK(slub_cache_destroy(cache));
}

static void cache_limit_step(struct stage *stage)
{
	OK(slub_cache_set_limit(stage->cache, BATCH));
}

static void cache_shrink_step(struct stage *stage)
{
	OK(slub_cache_shrink(stage->cache));
}

static void alias_open_step(struct stage *stage)
{
	slub_cache_close(cache_open(stage, name_any(stage), SLUB_MERGE));
}

static void alias_create_step(struct stage *stage)
{
	OK(slub_cache_destroy(cache_open(stage, "brief", SLUB_MERGE)));
}

static const struct probe cache_opening = { "open", "open and close one", MICROSECOND,
					    .step = cache_open_step };
static const struct probe cache_creation = { "create", "create a cache", MICROSECOND,
					     .step = cache_create_step, .most_steps = SPARE_SLOTS };
static const struct probe cache_destruction = { "destroy", "create, use and destroy a cache",
						MICROSECOND, .step = cache_destroy_step };
static const struct probe cache_limit = { "limit", "set a cache's limit", MICROSECOND,
					  .step = cache_limit_step };
static const struct probe cache_shrink = { "shrink", "shrink an empty cache", MICROSECOND,
					   .step = cache_shrink_step };
static const struct probe alias_opening = { "open", "open and close one", MICROSECOND,
					    .step = alias_open_step };
static const struct probe alias_creation = { "create", "create and destroy one", MICROSECOND,
					     .step = alias_create_step };

/* Names. */

static void *object_publish(struct stage *stage, const char *name)
{
	void *object = object_new(stage->heap, OBJECT_SIZE);

	OK(slub_publish(stage->heap, name, object));
	return object;
}

static void names_prepare(struct stage *stage)
{
	stage->objects = pages_new(stage->size * sizeof(void *), MAP_PRIVATE);
	for (uint32_t i = 0; i < stage->size; i++)
		stage->object = stage->objects[i] = object_publish(stage, name_of(i));
}

static void lookup_step(struct stage *stage)
{
	GOT(slub_lookup(stage->heap, name_any(stage)));
}

static void publish_step(struct stage *stage)
{
	object_free(stage->heap, object_publish(stage, name_new()));
}

static void replace_step(struct stage *stage)
{
	void **object = &stage->objects[random_below(&stage->random, stage->size)];

	object_free(stage->heap, *object);
	*object = object_publish(stage, name_new());
}

static void whatis_step(struct stage *stage)
{
	GOT(slub_ref_of(stage->heap, stage->object));
	report_get(stage,
		   text_of("whatis offset=%" PRIu64, slub_offset_of(stage->heap, stage->object)));
}

static void page_step(struct stage *stage)
{
	report_get(stage, "objects limit=10");
}

static const struct probe lookup = { "lookup", "look one up", MICROSECOND, .step = lookup_step };
static const struct probe publish = { "publish", "publish and free one", MICROSECOND,
				      .step = publish_step };
static const struct probe replace = { "replace", "free any, and publish another", MICROSECOND,
				      .step = replace_step };
static const struct probe whatis = { "whatis", "`whatis`", MICROSECOND, .step = whatis_step };
static const struct probe page = { "list", "list 10 objects", MICROSECOND, .step = page_step };

/* Channels. */

static void channels_prepare(struct stage *stage)
{
	for (uint32_t i = 0; i < stage->size; i++)
		GOT(slub_channel_open(stage->heap, name_of(i), 1));
}

static void channel_open_step(struct stage *stage)
{
	slub_channel_close(GOT(slub_channel_open(stage->heap, name_any(stage), 0)));
}

static void channel_create_step(struct stage *stage)
{
	OK(slub_channel_destroy(GOT(slub_channel_open(stage->heap, "brief", 1))));
}

static void ring_prepare(struct stage *stage)
{
	stage->channels[0] = GOT(slub_channel_open(stage->heap, "ring", stage->size));
}

static void ring_fill(struct stage *stage)
{
	ring_prepare(stage);
	for (uint32_t i = 0; i < stage->size; i++)
		OK(slub_send(stage->channels[0], object_new(stage->heap, OBJECT_SIZE), 0, 0));
}

static void pass_step(struct stage *stage)
{
	OK(slub_send(stage->channels[0], GOT(slub_receive(stage->channels[0], NULL, 0)), 0, 0));
}

static void stale_step(struct stage *stage)
{
	for (uint32_t i = 0; i < stage->size; i++) {
		void *object = object_new(stage->heap, OBJECT_SIZE);
		slub_ref ref = slub_ref_of(stage->heap, object);

		OK(slub_send(stage->channels[0], object, 0, 0));
		OK(slub_free_ref(stage->heap, ref));
	}
	if (slub_receive(stage->channels[0], NULL, 0))
		errx(EXIT_FAILURE, "a stale message was received");
}

static const struct probe channel_opening = { "open", "open and close one", MICROSECOND,
					      .step = channel_open_step };
static const struct probe channel_creation = { "create", "create and destroy one", MICROSECOND,
					       .step = channel_create_step,
					       .most_steps = SPARE_SLOTS };
static const struct probe pass = { "pass", "receive and send", 1, .step = pass_step };
static const struct probe stale = { "skip", "send, free and skip each", 1, .step = stale_step,
				    .per_item = true };

/* Clients. */

/* A destroyed cache stays open, so each creation has to find out whether its slot is free yet. */
static void clients_prepare(struct stage *stage)
{
	idlers_start(stage, NULL);
	cache_open(stage, "destroyed", 0);
	OK(slub_cache_destroy(cache_open(stage, "destroyed", 0)));
}

static void connect_step(struct stage *stage)
{
	slub_disconnect(daemon_connect(&stage->daemon));
}

static const struct probe connection = { "connect", "connect and disconnect", MICROSECOND,
					 .step = connect_step, .most_steps = 20 };
static const struct probe caches_creation = { "create", "create a cache", MICROSECOND,
					      .step = cache_create_step, .most_steps = 500 };

/* Slabs and objects. */

static void slabs_configure(struct stage *stage)
{
	stage->daemon.option = "--max-order=0";
}

static void slab_step(struct stage *stage)
{
	stage->object = GOT(slub_alloc(stage->heap, 4 * KIB, 0));
}

static void slabs_prepare(struct stage *stage)
{
	stage->cache = cache_open(stage, "empty", 0);
	for (uint32_t i = 0; i < stage->size; i++)
		slab_step(stage);
}

static void dma_step(struct stage *stage)
{
	GOT(slub_cache_alloc(stage->cache, 0));
}

/* Other slabs in between keep the regions apart. */
static void dma_prepare(struct stage *stage)
{
	stage->cache = GOT(slub_cache_create(stage->heap, "dma", DMA_SIZE, 0, SLUB_DMA, NULL));
	for (uint32_t i = 0; i < stage->size; i++) {
		dma_step(stage);
		slab_step(stage);
	}
}

static void regions_step(struct stage *stage)
{
	if (slub_cache_regions(stage->cache, NULL, &(size_t){ 0 }) != -ERANGE)
		library_failed("slub_cache_regions");
}

static void bulk_prepare(struct stage *stage)
{
	stage->cache = cache_open(stage, "bulk", 0);
	stage->objects = pages_new(stage->size * sizeof(void *), MAP_PRIVATE);
}

static void bulk_step(struct stage *stage)
{
	OK(slub_cache_alloc_bulk(stage->cache, 0, stage->size, stage->objects));
	OK(slub_cache_free_bulk(stage->cache, stage->size, stage->objects));
}

static void large_step(struct stage *stage)
{
	object_free(stage->heap, object_new(stage->heap, stage->size * MIB));
}

/* Allocates and frees with a call stack that spells out the bits of `path`. */
/* NOLINTNEXTLINE(misc-no-recursion) */
static NOINLINE void site_visit(slub_cache *cache, uint32_t path)
{
	if (!path) {
		OK(slub_cache_free(cache, GOT(slub_cache_alloc(cache, 0))));
	} else if (path % 2) {
		site_visit(cache, path / 2);
		__asm__ volatile("nop");
	} else {
		site_visit(cache, path / 2);
		__asm__ volatile("nop; nop");
	}
}

/* All paths have the same length, and each makes two call stacks. */
static void site_step(struct stage *stage)
{
	site_visit(stage->cache, 1 << 13 | random_below(&stage->random, stage->size / 2));
}

static void sites_prepare(struct stage *stage)
{
	stage->cache = cache_open(stage, "tracked", SLUB_STORE_USER);
}

static const struct probe slab = { "grow", "one more", MICROSECOND, .step = slab_step,
				   .most_steps = 2048 };
static const struct probe dma = { "grow", "one more", MICROSECOND, .step = dma_step,
				  .most_steps = 64 };
static const struct probe regions = { "regions", "list the regions, for each slab", 1,
				      .step = regions_step, .per_item = true };
static const struct probe bulk = { "pair", "allocate and free each", 1, .step = bulk_step,
				   .per_item = true };
static const struct probe large = { "pair", "allocate and free it again", 1, .step = large_step };
static const struct probe site = { "pair", "allocate and free", 1, .step = site_step };

/* clang-format off */
static const struct scene scenes[] = {
	{ "caches", "4,000 open caches", 4000, .prepare = caches_prepare,
	  .probes = { &cache_opening, &cache_limit, &cache_shrink, &cache_destruction,
		      &cache_creation } },
	{ "aliases", "16,383 open aliases", 16383, .prepare = aliases_prepare,
	  .probes = { &alias_opening, &alias_creation } },
	{ "names", "65,535 names", 65535, .prepare = names_prepare,
	  .probes = { &lookup, &whatis, &page, &publish, &replace } },
	{ "channels", "4,050 open channels", 4050, .prepare = channels_prepare,
	  .probes = { &channel_opening, &channel_creation } },
	{ "ring", "a full ring of 2^20", 1 << 20, .prepare = ring_fill,
	  .probes = { &pass } },
	{ "stale", "2^20 stale messages", 1 << 20, .prepare = ring_prepare,
	  .probes = { &stale } },
	{ "clients", "8,000 clients", 8000, .prepare = clients_prepare,
	  .probes = { &caches_creation, &cache_destruction, &connection } },
	{ "slabs", "500,000 slabs in a pool", 500000, .prepare = slabs_prepare,
	  .probes = { &slab, &whatis, &cache_shrink, &cache_destruction },
	  .configure = slabs_configure },
	{ "dma", "1,500 DMA slabs", 1500, .prepare = dma_prepare,
	  .probes = { &regions, &dma }, .configure = slabs_configure },
	{ "bulk", "a bulk of 1M", 1000000, .prepare = bulk_prepare,
	  .probes = { &bulk } },
	{ "large", "an object of 500 MiB", 500, .prepare = large_step,
	  .probes = { &large } },
	{ "sites", "16,000 call stacks", 16000, .prepare = sites_prepare,
	  .probes = { &site } },
};
/* clang-format on */

void measure_calls(void)
{
	if (!scenes_run("calls", scenes, ARRAY_SIZE(scenes)))
		exit(EXIT_FAILURE);
}

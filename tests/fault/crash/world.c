#include "tests/fault/crash/world.h"

#include "tests/fault/crash/admin.h"

#define KEPT_NAME "kept"
#define KEPT_STAMP UINT64_C(0x6b657074)
#define BALLAST (WORLD_SIZE - 192 * KIB) /* so that filling the rest is quick */

enum {
	FEW = 3,
	MORE_THAN_A_SLAB = 40,
};

void world_init(struct world *world, const struct slubd *slubd)
{
	slub_heap *heap;

	wait_until((heap = slub_connect(slubd->socket, 0)));
	assert_ok(slub_set_timeout(heap, PATIENCE / MILLISECOND));
	world->slubd = slubd;
	world->heap = heap;
	world->owner = got(slub_self(heap));
	world->size = WORLD_SIZE;
	world->pinned = 0;
	stock_init(&world->general, heap, NULL);
	stock_init(&world->meanwhile, heap, NULL);
	stock_init(&world->cached, heap,
		   got(slub_cache_create(heap, KEPT_NAME, SMALL_SIZE, 0, 0, NULL)));

	stock_add(&world->general, slub_alloc(heap, BALLAST, 0));
	stock_grow(&world->general, FEW);
	stock_grow(&world->cached, FEW);
	world->offered = got(slub_ref_of(heap, world->cached.objects[0]));
	assert_ok(slub_publish(heap, KEPT_NAME, stamped_new(heap, SMALL_SIZE, 0, KEPT_STAMP)));
	world->published = got(slub_lookup(heap, KEPT_NAME));

	world->doomed = slubd_connect(slubd);
	got(slub_alloc(world->doomed, SMALL_SIZE, 0));
	got(slub_alloc(world->doomed, LARGE_SIZE, 0));
}

void world_go_on_alone(struct world *world)
{
	stock_fill(&world->meanwhile, SLUB_NOWAIT);
	slub_disconnect(world->doomed);
	world->doomed = NULL;
}

static void owners_verify(const struct world *world)
{
	json_object *clients = json_member(admin_report(world->slubd, "clients"), "clients");
	json_object *client = json_object_array_get_idx(clients, 0);

	assert_int_equal(json_object_array_length(clients), 1);
	assert_int_equal(json_number(client, "owner"), world->owner);
	assert_int_equal(json_number(client, "objects"),
			 world->general.count + world->cached.count + world->meanwhile.count);

	json_object *meminfo = admin_report(world->slubd, "meminfo");

	assert_int_equal(json_number(meminfo, "persistent_objects"), 1);
	assert_int_equal(json_number(meminfo, "total_bytes"), world->size);
}

static void names_verify(const struct world *world)
{
	slub_heap *heap = world->heap;

	assert_ptr_equal(slub_peek(heap, world->offered), world->cached.objects[0]);
	assert_int_equal(slub_lookup(heap, KEPT_NAME), world->published);
	assert_true(stamp_holds(got(slub_peek(heap, world->published)), SMALL_SIZE, KEPT_STAMP));
	assert_fails(slub_cache_create(heap, KEPT_NAME, SMALL_SIZE / 2, 0, 0, NULL), EEXIST,
		     "exists");
}

void world_verify(struct world *world)
{
	slub_disconnect(world->doomed);
	stock_grow(&world->cached, 1);
	stock_grow(&world->meanwhile, MORE_THAN_A_SLAB);
	admin_assert_check_passes(world->slubd);
	owners_verify(world);
	names_verify(world);

	stock_trim(&world->cached, 0);
	stock_trim(&world->meanwhile, 0);
	assert_ok(slub_free_ref(world->heap, world->published));
	stock_assert_room(&world->general,
			  world->size - world->pinned - stock_bytes(&world->general));
	admin_assert_check_passes(world->slubd);
	slub_disconnect(world->heap);
}

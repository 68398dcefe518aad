/* Clients with quotas pass objects around at random, and a model says who must be refused. */
#include "tests/support/client.h"

#define QUOTA MIB

enum {
	CLIENTS = 3,
	/* The model counts these two beside the clients. All the clients are of one program. */
	PROGRAM = CLIENTS,
	NOBODY,
	SLOTS = 96,
	STEPS = 20000,
	BULK = 8,
	BULK_SIZE = 3000,
};

static const size_t sizes[] = { 24, 64, 200, 1000, BULK_SIZE, 9000, 20000, 70000, 150000, 300000 };

struct object {
	uint64_t offset; /* 0 in a vacant slot */
	uint64_t bytes;
	unsigned owner;
};

struct client {
	slub_heap *heap;
	slub_cache *cache;
	slub_channel *channel;
};

/* What an object takes in its slab, and how much of that is not usable. */
struct shape {
	uint64_t bytes;
	uint64_t overhead;
};

struct model {
	struct slubd *slubd;
	uint64_t random;
	struct client clients[CLIENTS];
	struct shape shapes[ARRAY_SIZE(sizes)];
	struct shape bulk_shape;
	struct object objects[SLOTS];
	uint64_t used[NOBODY + 1];
	unsigned refusals;
	unsigned step;
};

static unsigned pick(struct model *model, size_t limit)
{
	return (unsigned)random_below(&model->random, limit);
}

static struct shape shape_measure(struct model *model, void *object)
{
	slub_heap *heap = model->clients[0].heap;
	uint64_t bytes = slubd_active_bytes(model->slubd);
	struct shape shape = { bytes, bytes - slub_usable_size(heap, object) };

	assert_ok(slub_free(heap, object));
	return shape;
}

/* Asserts that an allocation was refused if and only if it would have exceeded the quota. */
static bool verdict_check(struct model *model, unsigned actor, uint64_t bytes, bool granted)
{
	uint64_t used = model->used[actor] + model->used[PROGRAM];

	if (granted != (used + bytes <= QUOTA) || (!granted && errno != EDQUOT))
		fail_msg("step %u: %lu bytes beside %lu, of which %lu persistent: %s", model->step,
			 bytes, used, model->used[PROGRAM],
			 granted ? "granted" : slub_last_error());
	model->refusals += !granted;
	return granted;
}

static void object_pass(struct model *model, struct object *object, unsigned owner)
{
	model->used[object->owner] -= object->bytes;
	model->used[owner] += object->bytes;
	object->owner = owner;
}

static void object_forget(struct model *model, struct object *object)
{
	object_pass(model, object, NOBODY);
	object->offset = 0;
}

static struct object object_note(struct model *model, slub_heap *heap, void *address,
				 struct shape shape, unsigned owner)
{
	uint64_t bytes = slub_usable_size(heap, address) + shape.overhead;

	model->used[owner] += bytes;
	return (struct object){ slub_offset_of(heap, address), bytes, owner };
}

static void step_bulk(struct model *model, unsigned actor)
{
	slub_cache *cache = model->clients[actor].cache;
	size_t count = 1 + pick(model, BULK);
	void *objects[BULK];

	errno = -slub_cache_alloc_bulk(cache, 0, count, objects);
	if (verdict_check(model, actor, count * model->bulk_shape.bytes, !errno))
		assert_ok(slub_cache_free_bulk(cache, count, objects));
}

static void step_allocate(struct model *model, unsigned actor, struct object *object)
{
	slub_heap *heap = model->clients[actor].heap;
	unsigned kind = pick(model, ARRAY_SIZE(sizes));
	bool persists = !pick(model, 8);
	void *address = slub_alloc(heap, sizes[kind], persists ? SLUB_PERSIST : 0);

	if (verdict_check(model, actor, model->shapes[kind].bytes, address))
		*object = object_note(model, heap, address, model->shapes[kind],
				      persists ? PROGRAM : actor);
}

/* It only grows. If it moves, the old object counts until the new one is there. */
static void step_realloc(struct model *model, unsigned actor, struct object *object)
{
	slub_heap *heap = model->clients[actor].heap;
	unsigned kind = pick(model, ARRAY_SIZE(sizes));
	unsigned owner = object->owner;

	if (sizes[kind] <= object->bytes)
		return;

	void *old = slub_at(heap, object->offset);
	void *address = slub_realloc(heap, old, sizes[kind], 0);
	uint64_t kept = address == old ? object->bytes : 0;

	if (!address && errno == EBUSY)
		return;
	if (!verdict_check(model, actor, model->shapes[kind].bytes - kept, address))
		return;
	object_forget(model, object);
	*object = object_note(model, heap, address, model->shapes[kind], owner);
}

/* Lets `actor`, who may free the object, do something with it that may involve `other`. */
static void step_use(struct model *model, unsigned actor, unsigned other, struct object *object)
{
	const struct client *one = &model->clients[actor];
	const struct client *two = &model->clients[other];
	void *address = slub_at(one->heap, object->offset);
	struct slub_delivery delivery = { .channel = one->channel };
	slub_ref ref;

	switch (pick(model, 12)) {
	case 0:
		assert_ok(slub_free(one->heap, address));
		object_forget(model, object);
		break;
	case 1:
		assert_ok(slub_free_ref(two->heap, got(slub_ref_of(one->heap, address))));
		object_forget(model, object);
		break;
	case 2:
		got(slub_take(two->heap, got(slub_ref_of(one->heap, address))));
		object_pass(model, object, other);
		break;
	case 3:
		got(slub_give(one->heap, address, slub_self(two->heap)));
		object_pass(model, object, other);
		break;
	case 4:
		assert_ok(slub_give_ref(two->heap, got(slub_ref_of(one->heap, address)),
					slub_self(two->heap)));
		object_pass(model, object, other);
		break;
	case 5:
		if (object->owner == PROGRAM)
			break;
		if (pick(model, 4))
			got(slub_give(one->heap, address, SLUB_HEAP));
		else
			assert_ok(slub_publish(one->heap, text_format("%u", model->step), address));
		object_pass(model, object, PROGRAM);
		break;
	case 6:
		assert_ok(slub_send(one->channel, address, 1, 0));
		object_pass(model, object, NOBODY);
		step_bulk(model, actor);
		got(slub_receive(two->channel, NULL, 0));
		object_pass(model, object, other);
		break;
	case 7:
		assert_ok(slub_broadcast(one->heap, address, 1, &delivery, 1));
		object_forget(model, object);
		address = got(slub_receive(two->channel, NULL, 0));
		step_bulk(model, other);
		assert_ok(slub_free(two->heap, address));
		break;
	case 8:
		ref = got(slub_ref_of(one->heap, address));
		got(slub_hold(two->heap, ref));
		assert_ok(slub_free(one->heap, address));
		object_forget(model, object);
		step_bulk(model, actor);
		assert_ok(slub_release(two->heap, ref));
		break;
	case 9:
		ref = got(slub_ref_of(one->heap, address));
		assert_ok(slub_send(one->channel, address, 1, 0));
		assert_ok(slub_free_ref(two->heap, ref));
		object_forget(model, object);
		break;
	default:
		step_realloc(model, actor, object);
	}
}

static void model_run(const char *const *arguments)
{
	struct model model = { .slubd = slubd_start_backed(arguments), .random = random_seed(15) };

	for (struct client *client = model.clients; client < model.clients + CLIENTS; client++) {
		client->heap = client_new(model.slubd);
		client->cache = got(slub_cache_create(client->heap, "bulk", BULK_SIZE, 0, 0, NULL));
		client->channel = got(slub_channel_open(client->heap, "passage", 4));
	}
	for (size_t at = 0; at < ARRAY_SIZE(sizes); at++)
		model.shapes[at] =
			shape_measure(&model, got(slub_alloc(model.clients[0].heap, sizes[at], 0)));
	model.bulk_shape = shape_measure(&model, got(slub_cache_alloc(model.clients[0].cache, 0)));
	for (; model.step < STEPS; model.step++) {
		struct object *object = &model.objects[pick(&model, SLOTS)];
		unsigned actor = object->offset && object->owner < CLIENTS ? object->owner
									   : pick(&model, CLIENTS);

		if (model.step == STEPS / 2) {
			cpu_unpin();
			slubd_restart(model.slubd);
		}
		if (model.step % 500 == 0)
			cpu_pin(pick(&model, 2));
		if (object->offset)
			step_use(&model, actor, pick(&model, CLIENTS), object);
		else
			step_allocate(&model, actor, object);
	}
	assert_in_range(model.refusals, STEPS / 100, STEPS / 2);
	assert_int_equal(slubd_active_bytes(model.slubd),
			 model.used[0] + model.used[1] + model.used[2] + model.used[PROGRAM]);
}

static void test_refusals_follow_the_model(void)
{
	model_run(ARGS("--size", "64M", "--quota", "1M"));
}

static void test_refusals_follow_the_model_with_debugging(void)
{
	model_run(ARGS("--size", "64M", "--quota", "1M", "--debug=FZ"));
}

static void test_refusals_follow_the_model_with_packed_classes(void)
{
	model_run(ARGS("--size", "64M", "--quota", "1M", "--size-classes", "packed"));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_refusals_follow_the_model),
		TEST(test_refusals_follow_the_model_with_debugging),
		TEST(test_refusals_follow_the_model_with_packed_classes),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

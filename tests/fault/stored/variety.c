#include "tests/fault/stored/variety.h"

#include "tests/fault/stored/pools.h"
#include "tests/fault/stored/structures.h"

#define ROOT_NAME "variety"

/* A program that must load the library of 0.1.0 is linked without these. */
#pragma weak pools_write
#pragma weak pools_consume
#pragma weak structures_write
#pragma weak structures_consume

enum {
	CLIENTS = 3,
	HELD = 600, /* more than one page of a table of holds has room for */
	HELD_SIZE = 32,
	RESERVE = 20,
	SHARED_SIZE = 700,
};

static const struct kind {
	const char *cache; /* or NULL for a general one */
	size_t size;
	unsigned flags;
} kinds[] = {
	{ NULL, 24, 0 },
	{ NULL, 1000, 0 },
	{ NULL, 20000, 0 },
	{ NULL, 300 * KIB, 0 },
	{ "dma", 4096, SLUB_DMA },
	{ "reserved", 96, 0 },
	{ "tracked", 72, SLUB_STORE_USER | SLUB_CONSISTENCY_CHECKS | SLUB_TRACE },
	{ "zeroed", 256, SLUB_ZERO_ON_FREE },
	{ "merged-one", 400, SLUB_MERGE },
	{ "merged-other", 400, SLUB_MERGE },
};

#define KINDS ARRAY_SIZE(kinds)

/* Published as ROOT_NAME. */
struct root {
	slub_ref named[KINDS];
	slub_ref offered[CLIENTS][KINDS]; /* each by a client that died */
	slub_ref given[KINDS];		  /* to a client that died */
	slub_ref held[HELD];		  /* freed while a client that died held them */
	slub_ref unqueued;		  /* broadcast, and left only with dead receivers */
	slub_owner owners[CLIENTS];
};

static const char *kind_name(unsigned kind)
{
	return text_format("kind %u", kind);
}

static slub_cache *kind_open(slub_heap *heap, unsigned kind)
{
	return got(slub_cache_create(heap, kinds[kind].cache, kinds[kind].size, 0,
				     kinds[kind].flags, NULL));
}

static void *kind_new(slub_heap *heap, unsigned kind, uint64_t stamp)
{
	void *object = got(kinds[kind].cache ? slub_cache_alloc(kind_open(heap, kind), 0)
					     : slub_alloc(heap, kinds[kind].size, 0));

	stamp_write(object, kinds[kind].size, stamp);
	return object;
}

static slub_channel *channel_open(slub_heap *heap, const char *name)
{
	return got(slub_channel_open(heap, name, KINDS));
}

static void names_write(slub_heap *heap, struct root *root)
{
	slub_channel *queue = channel_open(heap, "queue");

	/* This moves the ring's ends, so that the queued messages wrap around. */
	assert_ok(slub_send(queue, kind_new(heap, 0, 0), 1, 0));
	assert_ok(slub_free(heap, got(slub_receive(queue, NULL, 0))));
	for (unsigned kind = 0; kind < KINDS; kind++) {
		void *object = kind_new(heap, kind, kind);

		root->named[kind] = got(slub_ref_of(heap, object));
		assert_ok(slub_publish(heap, kind_name(kind), object));
		assert_ok(
			slub_send(queue, kind_new(heap, kind, KINDS + kind), kinds[kind].size, 0));
		if (kinds[kind].cache && !strcmp(kinds[kind].cache, "reserved"))
			assert_ok(slub_cache_reserve(kind_open(heap, kind), RESERVE));
	}
}

static void holds_write(slub_heap *heap, struct root *root)
{
	struct slub_delivery both[] = { { .channel = channel_open(heap, "read") },
					{ .channel = channel_open(heap, "unread") } };
	void *unqueued = stamped_new(heap, SHARED_SIZE, 0, 2);

	for (unsigned kind = 0; kind < KINDS; kind++) {
		got(slub_hold(heap, root->named[kind]));
		root->given[kind] = got(slub_give(heap, kind_new(heap, kind, 0), root->owners[0]));
	}
	for (unsigned nth = 0; nth < HELD; nth++) {
		void *object = got(slub_alloc(heap, HELD_SIZE, 0));

		root->held[nth] = got(slub_ref_of(heap, object));
		got(slub_hold(heap, root->held[nth]));
		assert_ok(slub_free(heap, object));
	}
	root->unqueued = got(slub_ref_of(heap, unqueued));
	assert_ok(slub_broadcast(heap, stamped_new(heap, SHARED_SIZE, 0, 1), SHARED_SIZE, both, 2));
	assert_ok(slub_broadcast(heap, unqueued, SHARED_SIZE, both, 1));
}

static void shares_write(slub_heap *heap, struct root *root)
{
	slub_channel *channel = channel_open(heap, "read");

	got(slub_hold(heap, root->named[0]));
	got(slub_receive(channel, NULL, 0));
	got(slub_receive(channel, NULL, 0));
}

static void client_write(const struct slubd *slubd, unsigned client)
{
	static void (*const parts[CLIENTS])(
		slub_heap * heap, struct root * root) = { names_write, holds_write, shares_write };
	slub_heap *heap = slubd_connect(slubd);
	struct root *root = got(slub_object_open(heap, ROOT_NAME, sizeof(*root)));

	root->owners[client] = got(slub_self(heap));
	for (unsigned kind = 0; kind < KINDS; kind++) {
		kind_new(heap, kind, 0);
		root->offered[client][kind] = got(slub_ref_of(heap, kind_new(heap, kind, 0)));
	}
	parts[client](heap, root);
	if (client == CLIENTS - 1 && pools_write)
		pools_write(heap);
	if (client == 0 && structures_write)
		structures_write(heap);
}

struct slubd *variety_write(void)
{
	struct slubd *slubd =
		slubd_start_backed(ARGS("--size", "16M", "--max-size", "32M", "--hugepages", "off",
					"--size-classes", "packed"));
	bool *written = shared_new(CLIENTS * sizeof(*written));
	pid_t clients[CLIENTS];

	for (unsigned client = 0; client < CLIENTS; client++) {
		clients[client] = child_fork();
		if (!clients[client]) {
			client_write(slubd, client);
			store_release(&written[client], true);
			child_idle();
		}
		wait_until(load_acquire(&written[client]) || child_has_ended(clients[client]));
		assert_true(written[client]);
	}
	slubd_kill(slubd);
	for (unsigned client = 0; client < CLIENTS; client++)
		child_kill(clients[client]);
	return slubd;
}

static void message_consume(slub_heap *heap, slub_channel *channel, size_t size, uint64_t stamp)
{
	size_t length;
	void *object = got(slub_receive(channel, &length, 0));

	assert_int_equal(length, size);
	assert_true(stamp_holds(object, size, stamp));
	assert_ok(slub_free(heap, object));
}

static void dead_verify(slub_heap *heap, const struct root *root)
{
	for (unsigned kind = 0; kind < KINDS; kind++) {
		assert_fails(slub_peek(heap, root->given[kind]), ESTALE, "stale");
		for (unsigned client = 0; client < CLIENTS; client++)
			assert_fails(slub_peek(heap, root->offered[client][kind]), ESTALE, "stale");
	}
	for (unsigned nth = 0; nth < HELD; nth++)
		assert_fails(slub_peek(heap, root->held[nth]), ESTALE, "stale");
	assert_fails(slub_peek(heap, root->unqueued), ESTALE, "stale");
}

/* The new hold lies in a table that a dead client had, and must keep the object as before. */
static void named_consume(slub_heap *heap, const struct root *root, unsigned kind)
{
	slub_ref ref = root->named[kind];
	void *object = got(slub_hold(heap, ref));

	assert_int_equal(slub_lookup(heap, kind_name(kind)), ref);
	assert_ok(slub_free_ref(heap, ref));
	assert_true(stamp_holds(object, kinds[kind].size, kind));
	assert_ok(slub_release(heap, ref));
}

void variety_consume(const struct slubd *slubd)
{
	assert_check_passes(slubd);

	slub_heap *heap = slubd_connect(slubd);
	struct root *root = got(slub_peek(heap, got(slub_lookup(heap, ROOT_NAME))));
	slub_channel *queue = channel_open(heap, "queue");
	slub_channel *unread = channel_open(heap, "unread");
	size_t count;

	dead_verify(heap, root);
	assert_int_equal(json_number(slubd_cache(slubd, "reserved"), "reserve"), RESERVE);

	/* What recovery takes for free must hold neither a named object nor a message. */
	void *chain = chain_fill(heap, NULL, 1000, &count);

	for (unsigned kind = 0; kind < KINDS; kind++) {
		named_consume(heap, root, kind);
		message_consume(heap, queue, kinds[kind].size, KINDS + kind);
	}
	if (pools_consume)
		pools_consume(heap);
	if (structures_consume)
		structures_consume(heap);
	message_consume(heap, unread, SHARED_SIZE, 1);
	assert_fails(slub_receive(queue, NULL, 0), EAGAIN, "empty");
	assert_fails(slub_receive(unread, NULL, 0), EAGAIN, "empty");
	assert_fails(slub_receive(channel_open(heap, "read"), NULL, 0), EAGAIN, "empty");
	chain_free(heap, chain);
	assert_ok(slub_free(heap, root));
	wait_until(!slubd_active_bytes(slubd));
	for (unsigned kind = 0; kind < KINDS; kind++)
		if (kinds[kind].cache)
			assert_ok(slub_cache_destroy(kind_open(heap, kind)));
	slub_disconnect(heap);
}

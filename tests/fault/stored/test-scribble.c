/* A client that scribbles over the control file can neither crash nor hang the daemon. Requests are
 * made by hand, since the library trusts that file. Any reply will do, but one must come. */
#include "tests/support/wire.h"
#undef assert_refused
#include "tests/fault/stored/contents.h"
#include "tests/fault/stored/control.h"
#include "tests/fault/stored/extent.h"

#include "shm/doorbell.h"

enum {
	/* The parts are the regions, and these. */
	HEADER = SHM_REGIONS,
	READERS,
	PROGRAMS,
	READY_SETS,
	STRAYS,
	FOOTPRINTS,
	HOLD_LEVELS, /* and each client's count of holds, which follows */
	PARTS,
	DENSE_CLIENTS = 16,
	MAX_CELLS = 1 << 16,
	ROUNDS = 6,
	GROWS = 12,
	SHARED_ROUNDS = 60,
};

/* The 32-bit cells of one part that are worth a scribble: those near one that is not zero. */
struct cells {
	word_half *all[MAX_CELLS];
	size_t count;
};

/* Returns the places of a small part. All their cells count, since most are zero. */
static struct shm_region part_places(const struct control *control, unsigned part, uint64_t *size)
{
	struct shm_spare spare = layout_spare(&control->format);
	struct shm_region clients = control->format.regions[SHM_REGION_CLIENTS];
	uint64_t stride = spare.footprints.stride;

	switch (part) {
	case READERS:
		*size = 2 * sizeof(uint64_t);
		return (struct shm_region){ offsetof(struct shm_header, readers), 0, 1 };
	case PROGRAMS:
		*size = spare.programs.stride;
		return (struct shm_region){ spare.programs.offset, *size, DENSE_CLIENTS };
	case READY_SETS:
		*size = spare.ready_sets.stride;
		return (struct shm_region){ spare.ready_sets.offset, *size, DENSE_CLIENTS };
	case HOLD_LEVELS:
		*size = 2 * sizeof(uint32_t);
		return (struct shm_region){ clients.offset +
						    offsetof(struct shm_client, hold_levels),
					    clients.stride, DENSE_CLIENTS };
	default:
		*size = MIN(stride, sizeof(struct shm_footprint) + SHM_LINE_SIZE);
		return part == STRAYS ? (struct shm_region){ spare.footprints.offset, stride, 1 }
				      : (struct shm_region){ spare.footprints.offset + stride,
							     stride, DENSE_CLIENTS };
	}
}

static void cells_list(struct cells *cells, const struct control *control, unsigned part)
{
	uint64_t size;
	struct shm_region places = part_places(control, part, &size);
	char *first = (char *)control->view.header + places.offset;

	cells->count = 0;
	for (uint64_t place = 0; place < places.count; place++)
		for (uint64_t at = 0; at < size; at += sizeof(word_half))
			cells->all[cells->count++] =
				(word_half *)(first + place * places.stride + at);
}

static void cells_find(struct cells *cells, const struct control *control, unsigned part)
{
	struct shm_region region = part == HEADER
					   ? (struct shm_region){ 0, sizeof(struct shm_header), 1 }
					   : control->format.regions[part];
	off_t end = (off_t)(region.offset + region.stride * region.count);
	char *file = (char *)control->view.header;
	struct extent extent = { .end = (off_t)region.offset };

	cells->count = 0;
	while (extent_next(control->fd, &extent) && extent.start < end) {
		for (off_t line = extent.start; line < MIN(extent.end, end);
		     line += SHM_LINE_SIZE) {
			if (bytes_are(file + line, SHM_LINE_SIZE, 0))
				continue;
			for (off_t at = 0; at < SHM_LINE_SIZE && cells->count < MAX_CELLS; at += 4)
				cells->all[cells->count++] = (word_half *)(file + line + at);
		}
	}
	if (!cells->count)
		cells->all[cells->count++] = (word_half *)(file + region.offset);
}

static uint32_t value_plausible(const struct cells *cells, uint32_t old, uint64_t *random)
{
	uint32_t small = (uint32_t)random_size(random, 8) - 1;

	switch (random_below(random, 8)) {
	case 0:
		return 0;
	case 1:
		return UINT32_MAX;
	case 2:
		return small;
	case 3:
		return old + (uint32_t)random_below(random, 33) - 16;
	case 4:
		return old ^ UINT32_C(1) << random_below(random, 32);
	case 5:
		return holder_make((enum holder_kind)random_below(random, HOLDER_KINDS), small);
	case 6:
		return (uint32_t)random_size(random, 24);
	default:
		return load_relaxed(cells->all[random_below(random, cells->count)]);
	}
}

static void scribble(const struct control *control, unsigned part, size_t most, bool plausible,
		     uint64_t *random)
{
	static struct cells cells;

	(part > HEADER ? cells_list : cells_find)(&cells, control, part);
	for (size_t left = MIN(most, cells.count); left; left--) {
		word_half *cell = cells.all[random_below(random, cells.count)];

		store_relaxed(cell, plausible ? value_plausible(&cells, load_relaxed(cell), random)
					      : (uint32_t)random_next(random));
	}
}

/* Makes the daemon look at every wish in the pools and the lists. */
static void doorbell_ring_for_all(const struct control *control)
{
	struct shm_doorbell *doorbell = &control->view.header->doorbell;

	memset(doorbell->caches, 0xff, sizeof(doorbell->caches));
	doorbell_report_stray(&control->view, 0);
}

struct asker {
	const struct slubd *slubd;
	const struct control *control;
	uint64_t random;
	Slubd__CacheId caches[8]; /* as they were before any scribble; the first is the large one */
	uint32_t words;
	slub_owner owner; /* this process */
};

static struct asker asker_new(const struct slubd *slubd, uint64_t seed)
{
	struct asker asker = { .slubd = slubd, .control = control_map(slubd), .random = seed };
	const struct shm_view *view = &asker.control->view;

	asker.owner = got(slub_self(client_new(slubd)));
	asker.words = (uint32_t)view->limits->words;
	for (uint32_t at = 0; at < ARRAY_SIZE(asker.caches); at++) {
		uint32_t index =
			at * (view->header->class_count + 1) / (ARRAY_SIZE(asker.caches) - 1);

		slubd__cache_id__init(&asker.caches[at]);
		asker.caches[at].index = index;
		asker.caches[at].serial = view->caches[index].serial;
	}
	return asker;
}

static const Slubd__Reply *ask(int socket, const Slubd__Request *request)
{
	wire_send(socket, request);
	return wire_receive(socket);
}

static void ask_growth(struct asker *asker, int socket, Slubd__CacheId *cache)
{
	const struct shm_view *view = &asker->control->view;

	ask(socket, REQUEST(GROW, grow, Grow, .cache = cache,
			    .grants = load_relaxed(&view_pool(view, cache->index, 0)->grants),
			    .size = 300 * KIB + random_size(&asker->random, 23), .wants_list = true,
			    .cpu = (uint32_t)random_below(&asker->random, view->cpu_count)));
}

static void ask_for_a_name(struct asker *asker, int socket)
{
	uint32_t index = (uint32_t)random_below(&asker->random, asker->words);
	uint64_t *word = &asker->control->view.words[index];
	uint64_t ref = ref_make(index, load_relaxed(word));

	store_relaxed(word, word_pass(ref, holder_make(HOLDER_HEAP, 0)) | HOLDER_NAMING);
	ask(socket,
	    REQUEST(PUBLISH, publish, Publish, .name = BYTES("name"), .ref = ref,
		    .owner = asker->owner,
		    .withdrawals = load_relaxed(
			    &view_client(&asker->control->view, asker->owner)->withdrawals)));
	ask(socket, REQUEST(LOOKUP, lookup, Lookup, .name = BYTES("name")));
	store_relaxed(word, word_reset(ref, HOLDER_FREE));
	ask(socket, REQUEST(LOOKUP, lookup, Lookup, .name = BYTES("root")));
}

/* Every request, and with them a client's death, growth, sweeps, drains and retiring. */
static void ask_everything(struct asker *asker)
{
	AUTO_CLOSE int socket = wire_greet(asker->slubd->socket);

	wire_call(socket, ATTACH(.want_memory = true));
	doorbell_ring_for_all(asker->control);
	for (unsigned at = 0; at < GROWS; at++)
		ask_growth(asker, socket,
			   &asker->caches[random_below(&asker->random, ARRAY_SIZE(asker->caches))]);

	Slubd__CacheId opened = *wire_call(socket, REQUEST(CACHE_OPEN, cache_open, CacheOpen,
							   .name = BYTES("new"), .size = 72))
					 ->cache;

	ask_growth(asker, socket, &opened);
	wire_call(socket, CHECK(.format = SLUBD__FORMAT__FORMAT_JSON));
	ask(socket, REQUEST(CACHE_DESTROY, cache_destroy, CacheDestroy, .cache = &opened));
	ask_for_a_name(asker, socket);
	ask(socket, REQUEST(CHANNEL_OPEN, channel_open, ChannelOpen, .name = BYTES("brief")));
	wire_call(socket, REPORT("channels"));
	wire_call(socket, REPORT("metrics"));
	wire_call(socket, REPORT("leaks"));
	wire_call(socket, REPORT("maps"));
	wire_call(socket, REPORT("slabinfo"));
	wire_call(socket, REPORT("meminfo"));
	wire_call(socket, REPORT("clients"));
	wire_call(socket, REPORT("buddyinfo"));
	ask(socket, REQUEST(RESIZE, resize, Resize, .size = random_size(&asker->random, 25)));
	wire_call(socket, REQUEST(SHRINK, shrink, Shrink, .release = true));
}

/* Clients that are to die once their records have been scribbled on. Each has sent to a channel,
 * has claims and an inbox, owns a group, has put another in a map, and holds an object that has
 * lost its owner. They attach while the file is still sound. */
struct mortals {
	pid_t pids[ROUNDS];
};

static void *group_new(slub_heap *heap)
{
	void *root = got(slub_alloc(heap, 64, SLUB_GROUP));

	for (size_t size = 8; size <= 4 * KIB; size *= 2)
		got(slub_alloc_in(heap, root, size, 0, 0));
	return root;
}

/* Leaves a claim in the channel, and a message that has been given back. */
static void claims_make(slub_heap *heap, const char *name, unsigned flags)
{
	slub_channel *channel =
		got(slub_channel_create(heap, name, 2 * ROUNDS, SLUB_ACKED | flags));

	assert_ok(slub_send(channel, group_new(heap), 0, 0));
	assert_ok(slub_send(channel, got(slub_alloc(heap, 64, 0)), 0, 0));
	got(slub_claim(channel, NULL, NULL, -1));
	assert_ok(slub_nack(channel, got(slub_claim(channel, NULL, NULL, -1))));
}

static void mortal_run(const struct slubd *slubd, uint32_t *ready)
{
	slub_heap *heap = slubd_connect(slubd);
	slub_channel *channel = got(slub_channel_open(heap, "letters", 2 * ROUNDS));
	struct slub_delivery to = { .channel = channel };
	void *held = got(slub_alloc(heap, 64, 0));

	assert_ok(slub_send(channel, got(slub_alloc(heap, 64, SLUB_PERSIST)), 0, 0));
	assert_ok(slub_broadcast(heap, got(slub_alloc(heap, 64, 0)), 0, &to, 1));
	assert_ok(slub_free(heap, got(slub_hold(heap, got(slub_ref_of(heap, held))))));
	group_new(heap);
	claims_make(heap, "jobs", 0);
	claims_make(heap, "brief", SLUB_TRANSIENT);
	claims_make(heap, NULL, 0);

	slub_map *map = got(slub_map_open(heap, "notes", 2 * ROUNDS, 0, 0));
	slub_owner self = got(slub_self(heap));

	assert_ok(slub_map_put(map, &self, sizeof(self), group_new(heap), 64, NULL));
	assert_ok(slub_map_set(map, "brief", 5, "", 1, &(struct slub_write){ .ttl_ms = 1 }));
	got(slub_alloc(heap, 64, 0));
	__atomic_add_fetch(ready, 1, __ATOMIC_RELEASE);
	child_idle();
}

static struct mortals mortals_start(const struct slubd *slubd)
{
	uint32_t *ready = shared_new(sizeof(*ready));
	struct mortals mortals;

	for (size_t at = 0; at < ROUNDS; at++)
		if (!(mortals.pids[at] = child_fork()))
			mortal_run(slubd, ready);
	wait_until(load_acquire(ready) == ROUNDS);
	return mortals;
}

/* A damaged format is refused, which other tests show, so this one gets a sound one. */
static void restart_on_what_is_left(struct slubd *slubd, struct asker *asker)
{
	slubd_stop(slubd);
	asker->control->view.header->format = asker->control->format;
	slubd_restart(slubd);

	AUTO_CLOSE int socket = wire_greet(slubd->socket);

	wire_call(socket, REQUEST(MAP_DESTROY, map_destroy, MapDestroy, .name = BYTES("notes")));
	assert_int_equal(slubctl_run(slubd, ARGS("channel", "destroy", "jobs"))->status, 0);
	ask_everything(asker);
}

static void scribble_each_part(bool plausible)
{
	uint64_t random = random_seed(1 + plausible);

	for (unsigned part = 0; part < PARTS; part++) {
		pid_t writer;
		struct slubd *slubd = contents_start(&writer);
		struct mortals mortals = mortals_start(slubd);
		struct asker asker = asker_new(slubd, random_next(&random));

		for (unsigned round = 0; round < ROUNDS; round++) {
			scribble(asker.control, part, (size_t)4 << (3 * round), plausible, &random);
			child_kill(mortals.pids[round]);
			if (round == ROUNDS / 2)
				child_kill(writer);
			ask_everything(&asker);
		}
		restart_on_what_is_left(slubd, &asker);
		slubd_stop(slubd);
	}
}

static void test_daemon_survives_random_values_in_each_region(void)
{
	scribble_each_part(false);
}

static void test_daemon_survives_plausible_values_in_each_region(void)
{
	scribble_each_part(true);
}

static void test_daemon_survives_a_file_of_all_ones_or_zeros(void)
{
	for (int byte = 0; byte <= 0xff; byte += 0xff) {
		pid_t writer;
		struct slubd *slubd = contents_start(&writer);
		struct mortals mortals = mortals_start(slubd);
		struct asker asker = asker_new(slubd, random_seed(3));

		for (struct extent extent = { 0 }; extent_next(asker.control->fd, &extent);)
			memset((char *)asker.control->view.header + extent.start, byte,
			       (size_t)(extent.end - extent.start));
		child_kill(mortals.pids[0]);
		ask_everything(&asker);
		assert_int_equal(slubctl_run(slubd, ARGS("check"))->status, 1);
		restart_on_what_is_left(slubd, &asker);
	}
}

static void test_daemon_survives_and_stops_during_endless_scribbling(void)
{
	uint64_t random = random_seed(4);
	uint64_t *passes = shared_new(sizeof(*passes));
	pid_t writer;
	struct slubd *slubd = contents_start(&writer);
	struct mortals mortals = mortals_start(slubd);
	struct asker asker = asker_new(slubd, random_next(&random));

	if (!child_fork()) {
		for (;; store_relaxed(passes, *passes + 1)) {
			scribble(asker.control, (unsigned)random_below(&random, PARTS),
				 random_size(&random, 14), random_below(&random, 4), &random);
			doorbell_ring_for_all(asker.control);
		}
	}
	for (unsigned round = 0; round < SHARED_ROUNDS; round++) {
		uint64_t seen = load_relaxed(passes);

		wait_until(load_relaxed(passes) > seen);
		if (round % (SHARED_ROUNDS / ROUNDS) == 1)
			child_kill(mortals.pids[round / (SHARED_ROUNDS / ROUNDS)]);
		if (round == SHARED_ROUNDS / 2)
			child_kill(writer);
		ask_everything(&asker);
	}
	assert_int_equal(slubctl_run(slubd, ARGS("check"))->status, 1);
	slubd_stop(slubd);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_daemon_survives_random_values_in_each_region),
		TEST(test_daemon_survives_plausible_values_in_each_region),
		TEST(test_daemon_survives_a_file_of_all_ones_or_zeros),
		TEST(test_daemon_survives_and_stops_during_endless_scribbling),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

#include "base/clock.h"
#include "daemon/heap/listing/progress.h"
#include "daemon/heap/registry/registry.h"

/* A search for rare objects in a huge heap ends its page early, so that others get their turn. */
#define PAGE_TIME (250 * MILLISECOND)

enum {
	/* In words, between two looks at the clock. */
	WORK_AT_ONCE = 8192,
	WORK_OF_A_VISIT = 16,
};

static bool listing_allocate(struct listing *listing)
{
	struct listing_progress *progress = listing->progress;
	size_t limit = listing->request.limit;

	if (listing->request.kind != LISTING_MAP) {
		listing->objects = malloc(limit * sizeof(*listing->objects));
		progress->refs = malloc(limit * sizeof(*progress->refs));
		return listing->objects && progress->refs;
	}
	listing->slabs = malloc(limit * sizeof(*listing->slabs));
	listing->holders = malloc(HOLDER_KEYS * sizeof(*listing->holders));
	progress->holder_numbers = calloc(HOLDER_KEYS, sizeof(*progress->holder_numbers));
	progress->runs = calloc(LISTING_MAP_RUNS + SHM_MAX_SLAB_OBJECTS, 2 * sizeof(uint32_t));
	return listing->slabs && listing->holders && progress->holder_numbers && progress->runs;
}

struct listing *listing_new(const struct listing_request *request)
{
	struct listing *listing = calloc(1, sizeof(*listing));

	if (!listing)
		return NULL;
	listing->request = *request;
	listing->progress = calloc(1, sizeof(*listing->progress));
	if (!listing->progress || !listing_allocate(listing)) {
		listing_free(listing);
		return NULL;
	}
	listing->progress->position = request->cursor;
	return listing;
}

void listing_free(struct listing *listing)
{
	if (!listing)
		return;
	if (listing->progress) {
		free(listing->progress->refs);
		free(listing->progress->runs);
		free(listing->progress->holder_numbers);
	}
	free(listing->progress);
	free(listing->objects);
	free(listing->slabs);
	free(listing->holders);
	free(listing);
}

static bool listing_has_more(const struct listing *listing, const struct registry *registry)
{
	uint64_t position = listing->progress->position;

	if (listing->request.kind == LISTING_NAMES)
		return position < ledger_get(registry->ledger, LEDGER_NAMES);
	if (listing->request.kind == LISTING_OBJECTS)
		position /= SHM_MAX_SLAB_OBJECTS;
	return position < registry->slabs->runs.count;
}

static void listing_search(struct listing *listing, const struct registry *registry)
{
	static uint32_t (*const visits[])(struct listing *, const struct registry *) = {
		[LISTING_OBJECTS] = objects_visit_slab,
		[LISTING_NAMES] = objects_visit_name,
		[LISTING_MAP] = map_visit_slab,
	};
	struct listing_progress *progress = listing->progress;

	for (uint32_t work = 0; work < WORK_AT_ONCE && !progress->found_all;) {
		if (!listing_has_more(listing, registry))
			progress->found_all = true;
		else if (progress->spent >= PAGE_TIME)
			listing_cut(listing);
		else
			work += WORK_OF_A_VISIT + visits[listing->request.kind](listing, registry);
	}
}

bool listing_step(struct listing *listing, const struct registry *registry, int64_t deadline)
{
	struct listing_progress *progress = listing->progress;
	int64_t started = clock_read(CLOCK_THREAD_CPUTIME_ID);

	do
		listing_search(listing, registry);
	while (!progress->found_all && clock_now() < deadline);
	progress->spent += clock_read(CLOCK_THREAD_CPUTIME_ID) - started;
	return progress->found_all && (listing->request.kind != LISTING_OBJECTS ||
				       objects_name(listing, registry, deadline));
}

#include "daemon/heap/listing/free.h"

#include "base/bitmap.h"
#include "base/clock.h"
#include "daemon/heap/listing/place.h"
#include "shm/slab.h"

#include <errno.h>
#include <inttypes.h>

#define PAGE_TIME (2 * MILLISECOND)

enum {
	/* A free may ring the doorbell, which is a system call. */
	WORK_OF_A_FREE = 128,
};

static bool word_free(const struct registry *registry, const struct place *place,
		      const struct shm_slab *slab, uint32_t number, uint64_t word)
{
	struct shm_object object = { .word = word,
				     .index = place->run->first_word + number,
				     .offset = slab_extent(registry->view, slab, number).offset };
	uint64_t members = catalog_measure_members(&registry->slabs->catalog, object.index);

	return slab_put_shared(registry->view,
			       registry->slabs->caches.all[place->slab->cache].shared.debug, slab,
			       &object, members);
}

int object_free(const struct registry *registry, uint64_t ref, bool dry_run, struct model *model,
		Slubd__Object *freed, struct failure *failure)
{
	struct place place;
	uint32_t number;
	uint64_t word = place_of_word(registry, ref_index(ref), &place, &number)
				? load_acquire(&place.words[number])
				: 0;

	if (!ref_is_good(ref, word))
		return fail(failure, -ESTALE,
			    "no object has the ref 0x%016" PRIx64
			    "; one that was freed or taken has lost it",
			    ref);
	*freed = object_describe(registry, model, &place, number, word);
	freed->member_bytes = catalog_measure_members(&registry->slabs->catalog, ref_index(ref));
	if (word_is_queued(word))
		return fail(failure, -EPERM,
			    "the object is not persistent; it is a message, which goes when it has "
			    "been received or acknowledged, or with its channel");
	if (word_kind(word) != HOLDER_HEAP)
		return fail(failure, -EPERM,
			    "the object is not persistent; it goes when its owner, PID %d, ends",
			    freed->pid);

	struct shm_slab slab = slab_describe(registry->slabs, place.id);

	if (!dry_run && !word_free(registry, &place, &slab, number, word))
		return fail(failure, -EAGAIN, "a client changed the object just now; look again");
	return 0;
}

/* A mistyped program would select nothing, and look like one that has left nothing behind. */
static int program_check(const struct registry *registry, const struct listing_request *filter,
			 const char *text, struct failure *failure)
{
	uint32_t count = ledger_get(registry->ledger, LEDGER_PROGRAMS);
	bool exists = filter->one_program && program_describe(registry, filter->program).id;

	for (uint32_t tag = 1; tag <= count; tag++) {
		if (strcmp(program_describe(registry, tag).command, text) != 0)
			continue;
		if (filter->one_program && tag != filter->program)
			return fail(failure, -EINVAL,
				    "a number is a program's tag, but '%s' is also the command of "
				    "program %u; name that one by its tag, or the other by its "
				    "command",
				    text, tag);
		exists = true;
	}
	/* The tag 0 stands for all that came when the table was full. */
	if (exists || (filter->one_program && !filter->program))
		return 0;
	return fail(failure, -ENOENT, "there is no program '%.200s'; slubctl clients lists them",
		    text);
}

static int filter_check(const struct registry *registry, const struct listing_request *filter,
			struct failure *failure)
{
	if (!filter->one_cache && !filter->program_text)
		return fail(failure, -EINVAL, "name a cache or a program whose objects to free");
	if (filter->one_cache && filter->cache.alias)
		return fail(failure, -EINVAL,
			    "the cache is merged, so its objects cannot be told from the others in "
			    "%s; name that cache to free those too",
			    registry->slabs->caches.all[filter->cache.index].record->name);
	return filter->program_text ? program_check(registry, filter, filter->program_text, failure)
				    : 0;
}

/* The position is a cursor, as in a listing of objects. */
struct page {
	const struct registry *registry;
	const struct listing_request *filter;
	const Slubd__FreeObjects *request;
	Slubd__Freed *freed;
	uint64_t position;
	uint32_t work;	 /* since the last look at the clock */
	uint32_t holder; /* of the last word */
	bool holder_is_wanted;
	uint64_t running[BITMAP_WORDS(SHM_MAX_PROGRAMS + 1)]; /* a bit for each tag */
};

static bool page_is_full(const struct page *page)
{
	return page->request->limit && page->freed->objects == page->request->limit;
}

/* A program's own count of clients includes the dead until they have been reclaimed. */
static void page_note_running(struct page *page)
{
	for (uint32_t slot = 0; slot < ledger_get(page->registry->ledger, LEDGER_CLIENTS); slot++) {
		const struct ledger_client *client = client_live(page->registry, slot);

		if (!client || client->program > SHM_MAX_PROGRAMS)
			continue;
		/* A client that has changed its name may still use what it made under its first. */
		bitmap_set(page->running, client->program);
		bitmap_set(page->running, client_program(page->registry, slot));
	}
}

static void page_free_object(struct page *page, const struct place *place,
			     const struct shm_slab *slab, uint32_t number, uint64_t word)
{
	const struct registry *registry = page->registry;
	uint64_t ref = ref_make(slab->first_word + number, word);
	uint64_t bytes = slab_extent(registry->view, slab, number).size +
			 catalog_measure_members(&registry->slabs->catalog, ref_index(ref));
	Slubd__Freed *freed = page->freed;

	/* NAMING marks an object whose request for a name is on its way. */
	if (!page->request->include_published &&
	    (word & HOLDER_NAMING || name_of_ref(registry, ref))) {
		freed->published++;
	} else if (page->request->dry_run || word_free(registry, place, slab, number, word)) {
		freed->objects++;
		freed->bytes += bytes;
		freed->of_running += word_id(word) <= SHM_MAX_PROGRAMS &&
				     bitmap_test(page->running, word_id(word));
	} else {
		freed->changed++;
	}
}

/* Goes on in the slab at the position, until that ends or it is time to look at the clock. */
static void page_advance(struct page *page)
{
	const struct registry *registry = page->registry;
	uint64_t id = page->position / SHM_MAX_SLAB_OBJECTS;
	uint32_t number = page->position % SHM_MAX_SLAB_OBJECTS;
	struct shm_slab slab = { 0 };
	struct place place;

	if (place_of_slab(registry, id, &place) && place_is_wanted(registry, &place, page->filter))
		slab = slab_describe(registry->slabs, place.id);
	for (; number < slab.objects && page->work < WORK_AT_ONCE && !page_is_full(page);
	     number++) {
		uint64_t word = load_acquire(&place.words[number]);

		if (word_holder(word) != page->holder) {
			page->holder = word_holder(word);
			page->holder_is_wanted = word_kind(word) == HOLDER_HEAP &&
						 holder_is_wanted(registry, page->filter, word);
		}
		if (page->holder_is_wanted)
			page_free_object(page, &place, &slab, number, word);
		page->work += page->holder_is_wanted ? WORK_OF_A_FREE : 1;
	}
	page->work += WORK_OF_A_SLAB;
	page->position =
		id * SHM_MAX_SLAB_OBJECTS + (number < slab.objects ? number : SHM_MAX_SLAB_OBJECTS);
}

int objects_free(const struct registry *registry, const struct listing_request *filter,
		 const Slubd__FreeObjects *request, Slubd__Freed *freed, struct failure *failure)
{
	struct page page = { registry, filter, request, freed, .position = request->cursor };
	uint64_t end = (uint64_t)registry->slabs->runs.count * SHM_MAX_SLAB_OBJECTS;
	int error = filter_check(registry, filter, failure);
	int64_t deadline = clock_now() + PAGE_TIME;

	if (error)
		return error;
	slubd__freed__init(freed);
	page_note_running(&page);
	while (page.position < end && !page_is_full(&page)) {
		page_advance(&page);
		if (page.work < WORK_AT_ONCE)
			continue;
		if (clock_now() >= deadline)
			break;
		page.work = 0;
	}
	freed->dry_run = request->dry_run;
	freed->next = page.position < end ? page.position : 0;
	freed->percent = freed->next ? (uint32_t)(100 * freed->next / end) : 100;
	return 0;
}

/* Gathers the pages of the three listings. A page's cursor is:
 * - for objects, slab * SHM_MAX_SLAB_OBJECTS + the object's number;
 * - for names, the index of the name's record;
 * - for a map, the slab's number. */
#include "base/clock.h"
#include "base/number.h"
#include "daemon/heap/listing/place.h"

#include <errno.h>

/* A search for rare objects in a huge heap ends its page early, so that others get their turn. */
#define PAGE_TIME (250 * MILLISECOND)

enum {
	/* A page of a map ends with the slab that reaches either of these. */
	MAP_MAX_OBJECTS = 1 << 20,
	MAP_MAX_RUNS = 1 << 16,
	/* Every holder has a key below this. */
	HOLDER_KEYS = LISTED_KINDS + SHM_MAX_CPUS + SHM_MAX_CLIENTS + 1 + SHM_MAX_PROGRAMS,
	TRAIT_MEMOS = 1024,
};

/* Objects of one cache, size, holder and role share a trait, unless they have a name. */
struct trait_memo {
	uint64_t size;
	uint32_t cache;
	uint32_t holder; /* 0 if the memo is unused */
	uint32_t number;
	const char *role;
};

struct listing {
	struct listing_request request;
	const struct registry *registry;
	struct model *model;
	uint64_t position; /* as a cursor */
	uint64_t next;	   /* the following page's cursor, or 0 */
	int64_t spent;
	bool found_all; /* of the page's entries */

	Slubd__ObjectTable table;
	/* These last for one step, since a slot may pass to another cache or owner after it. */
	struct trait_memo *memos;

	Slubd__SlabMap map;
	uint32_t *runs; /* room for one slab's */
	size_t run_count;
	uint64_t mapped_objects;
	uint32_t *holder_numbers; /* by key; one more than the index into the map's holders, or 0 */
};

int listing_choose_program(struct listing_request *request, const char *text,
			   struct failure *failure)
{
	uint64_t tag = 0;

	request->program_text = text;
	request->one_program = text && !text[strspn(text, "0123456789")];
	if (request->one_program && number_parse(text, SHM_MAX_PROGRAMS, &tag))
		return fail(failure, -EINVAL, "program must be a number from 0 to %d, not '%s'",
			    SHM_MAX_PROGRAMS, text);
	request->program = (uint32_t)tag;
	return 0;
}

struct listing *listing_new(const struct registry *registry, struct model *model,
			    const struct listing_request *request)
{
	struct listing listing = { .request = *request,
				   .registry = registry,
				   .model = model,
				   .position = request->cursor,
				   .table = SLUBD__OBJECT_TABLE__INIT,
				   .map = SLUBD__SLAB_MAP__INIT };

	if (request->kind == LISTING_MAP) {
		listing.holder_numbers = model_copy(model, NULL, HOLDER_KEYS * sizeof(uint32_t));
		listing.runs = model_copy(model, NULL, 2 * sizeof(uint32_t) * SHM_MAX_SLAB_OBJECTS);
	} else {
		Slubd__ObjectTable *table = &listing.table;

		table->of_client = request->pid || request->owner;
		table->trait_numbers = model_copy(model, NULL, request->limit * sizeof(uint32_t));
		table->refs = model_copy(model, NULL, request->limit * sizeof(uint64_t));
		table->offsets = model_copy(model, NULL, request->limit * sizeof(uint64_t));
	}
	return model->starved ? NULL : model_copy(model, &listing, sizeof(listing));
}

/* Ends the page before the entry at the position. */
static void listing_cut(struct listing *listing)
{
	listing->next = listing->position;
	listing->found_all = true;
}

static uint32_t trait_add(struct listing *listing, const struct place *place, uint32_t number,
			  uint64_t word, const struct ledger_name *name)
{
	struct model *model = listing->model;
	Slubd__Object trait = object_describe(listing->registry, model, place, number, word);

	trait.ref = trait.offset = 0;
	if (name)
		trait.name = model_name(model, name->name);
	model_add(model, &listing->table, traits, model_copy(model, &trait, sizeof(trait)));
	return (uint32_t)listing->table.n_traits - 1;
}

/* Returns false if the page is full, which ends it. */
static bool row_add(struct listing *listing, uint64_t ref, uint64_t offset)
{
	Slubd__ObjectTable *table = &listing->table;

	if (table->n_refs == listing->request.limit) {
		listing_cut(listing);
		return false;
	}
	table->refs[table->n_refs++] = ref;
	table->offsets[table->n_offsets++] = SHM_OFFSET_BIAS + offset;
	return true;
}

static void row_set_trait(struct listing *listing, uint32_t trait)
{
	listing->table.trait_numbers[listing->table.n_trait_numbers++] = trait;
}

/* Returns the memo for such objects, which may be one for others. */
static struct trait_memo *memo_find(const struct listing *listing, const struct trait_memo *key)
{
	return &listing->memos[mix64(key->size << 32 ^ (uint64_t)key->cache << 16 ^ key->holder ^
				     (uint64_t)*key->role << 56) %
			       TRAIT_MEMOS];
}

/* This and the other two search functions look at the slab or the name at the position, and move
 * on. They return the number of words that they read. */
static uint32_t objects_search_slab(struct listing *listing)
{
	const struct registry *registry = listing->registry;
	uint64_t id = listing->position / SHM_MAX_SLAB_OBJECTS;
	uint32_t unwanted = holder_make(HOLDER_FREE, 0);
	struct shm_slab slab = { 0 };
	struct place place;

	if (place_of_slab(registry, id, &place) &&
	    place_is_wanted(registry, &place, &listing->request))
		slab = slab_describe(registry->slabs, place.id);
	for (uint32_t number = listing->position % SHM_MAX_SLAB_OBJECTS; number < slab.objects;
	     number++) {
		uint64_t word = load_relaxed(&place.words[number]);
		uint32_t holder = word_holder(group_owner(registry->view, word));

		if (holder == unwanted || !holder)
			continue;

		struct shm_extent extent = slab_extent(registry->view, &slab, number);
		struct trait_memo key = { extent.size, place.slab->cache, holder, 0,
					  group_role(word) };
		struct trait_memo *memo = memo_find(listing, &key);
		bool is_known = memo->holder == key.holder && memo->cache == key.cache &&
				memo->size == key.size && memo->role == key.role;
		uint64_t ref = word_is_shared(word) ? ref_make(slab.first_word + number, word) : 0;

		if (!is_known && !holder_is_wanted(registry, &listing->request, word)) {
			unwanted = key.holder;
			continue;
		}
		listing->position = id * SHM_MAX_SLAB_OBJECTS + number;
		if (!row_add(listing, ref, extent.offset))
			return number;

		const struct ledger_name *name = name_of_word(registry, ref, word);

		if (name || !is_known)
			key.number = trait_add(listing, &place, number, word, name);
		if (!name && !is_known)
			*memo = key;
		row_set_trait(listing, name ? key.number : memo->number);
	}
	listing->position = (id + 1) * SHM_MAX_SLAB_OBJECTS;
	return slab.objects;
}

static uint32_t names_search_record(struct listing *listing)
{
	const struct registry *registry = listing->registry;
	const struct ledger_name *name = name_record(registry, (uint32_t)listing->position);
	bool filtered = listing->request.program_text;
	struct place place;
	uint32_t number;

	if (name && place_of_word(registry, ref_index(name->ref), &place, &number) &&
	    place_is_wanted(registry, &place, &listing->request)) {
		struct shm_slab slab = slab_describe(registry->slabs, place.id);
		uint64_t word = load_relaxed(&place.words[number]);

		if (ref_is_good(name->ref, word) &&
		    (!filtered || holder_is_wanted(registry, &listing->request, word)) &&
		    row_add(listing, name->ref, slab_extent(registry->view, &slab, number).offset))
			row_set_trait(listing, trait_add(listing, &place, number, word, name));
	}
	listing->position++;
	return 1;
}

static uint32_t holder_key(const struct listed_holder *holder)
{
	switch (holder->kind) {
	case LISTED_CPU:
		return LISTED_KINDS + holder->id;
	case LISTED_CLIENT:
		return LISTED_KINDS + SHM_MAX_CPUS + holder->id % SHM_MAX_CLIENTS;
	case LISTED_PERSISTENT:
		return LISTED_KINDS + SHM_MAX_CPUS + SHM_MAX_CLIENTS + holder->id;
	default:
		return holder->kind;
	}
}

/* Adds `count` objects to their holder in the map, and returns the holder's index. */
static uint32_t holder_count(struct listing *listing, uint64_t word, uint32_t count)
{
	struct listed_holder holder =
		word_is_queued(word)   ? (struct listed_holder){ .kind = LISTED_QUEUED }
		: word_is_in_map(word) ? (struct listed_holder){ .kind = LISTED_IN_MAP }
				       : holder_describe(listing->registry, word);
	uint32_t *number = &listing->holder_numbers[holder_key(&holder)];
	struct model *model = listing->model;
	Slubd__SlabMap *map = &listing->map;

	/* A client's slot can pass to another client between two steps. */
	if (*number && map->holders[*number - 1]->id != holder.id) {
		holder = (struct listed_holder){ .kind = LISTED_UNKNOWN };
		number = &listing->holder_numbers[holder_key(&holder)];
	}
	if (!*number) {
		model_add(model, map, holders,
			  MESSAGE(model, Holder, holder,
				  .kind = (char *)listed_kind_name(holder.kind), .id = holder.id,
				  .pid = holder.pid, .command = model_name(model, holder.command)));
		if (model->starved)
			return 0;
		*number = (uint32_t)map->n_holders;
	}
	map->holders[*number - 1]->objects += count;
	return *number - 1;
}

static uint32_t holder_at(const struct listing *listing, const struct place *place, uint32_t number)
{
	return (uint32_t)group_owner(listing->registry->view, load_acquire(&place->words[number]));
}

/* A run is a pair: the index of a holder, and how many objects in a row it has. */
static void slab_add(struct listing *listing, const struct place *place)
{
	struct model *model = listing->model;
	uint32_t objects = place->slab->objects, *runs = listing->runs;
	size_t length = 0;

	for (uint32_t first = 0, end; first < objects; first = end) {
		uint32_t holder = holder_at(listing, place, first);

		end = first + 1;
		while (end < objects && holder_at(listing, place, end) == holder)
			end++;

		uint32_t index = holder_count(listing, holder, end - first);

		if (!length || runs[length - 2] != index) {
			runs[length++] = index;
			runs[length++] = 0;
		}
		runs[length - 1] += end - first;
	}
	model_add(model, &listing->map, slabs,
		  MESSAGE(model, Slab, slab, .slab = place->id,
			  .node = place_node(listing->registry, place), .offset = place->offset,
			  .stride = place->slab->stride, .objects = objects, .n_runs = length,
			  .runs = model_copy(model, runs, length * sizeof(*runs))));
	listing->run_count += length / 2;
	listing->mapped_objects += objects;
}

static uint32_t map_search_slab(struct listing *listing)
{
	struct place place;
	uint32_t words = 0;

	if (place_of_slab(listing->registry, listing->position, &place) &&
	    place_is_wanted(listing->registry, &place, &listing->request)) {
		if (listing->map.n_slabs == listing->request.limit ||
		    listing->run_count >= MAP_MAX_RUNS ||
		    listing->mapped_objects >= MAP_MAX_OBJECTS)
			listing_cut(listing);
		else
			slab_add(listing, &place);
		words = place.slab->objects;
	}
	listing->position++;
	return words;
}

static bool listing_has_more(const struct listing *listing)
{
	uint64_t position = listing->position;

	if (listing->request.kind == LISTING_NAMES)
		return position < ledger_get(listing->registry->ledger, LEDGER_NAMES);
	if (listing->request.kind == LISTING_OBJECTS)
		position /= SHM_MAX_SLAB_OBJECTS;
	return position < listing->registry->slabs->runs.count;
}

static void listing_search(struct listing *listing)
{
	static uint32_t (*const searches[])(struct listing *) = {
		[LISTING_OBJECTS] = objects_search_slab,
		[LISTING_NAMES] = names_search_record,
		[LISTING_MAP] = map_search_slab,
	};

	for (uint32_t work = 0; work < WORK_AT_ONCE && !listing->found_all;) {
		if (!listing_has_more(listing))
			listing->found_all = true;
		else if (listing->spent >= PAGE_TIME)
			listing_cut(listing);
		else
			work += WORK_OF_A_SLAB + searches[listing->request.kind](listing);
	}
}

void *listing_step(struct listing *listing, int64_t deadline)
{
	int64_t started = clock_read(CLOCK_THREAD_CPUTIME_ID);
	struct trait_memo memos[TRAIT_MEMOS] = { 0 };

	listing->memos = memos;
	do
		listing_search(listing);
	while (!listing->found_all && clock_now() < deadline);
	listing->memos = NULL;
	listing->spent += clock_read(CLOCK_THREAD_CPUTIME_ID) - started;
	if (!listing->found_all)
		return NULL;
	listing->table.next = listing->map.next = listing->next;
	return listing->request.kind == LISTING_MAP ? (void *)&listing->map : &listing->table;
}

#include "daemon/heap/listing/leaks.h"

#include "base/bitmap.h"
#include "base/clock.h"
#include "base/copy.h"
#include "daemon/heap/listing/place.h"
#include "daemon/heap/listing/reach.h"
#include "daemon/heap/sweep/held.h"
#include "shm/hold.h"

enum {
	SLOTS = 2 * LEAKS_MAX_GROUPS,
	SITE_BITS = 20,
	LONG_SEARCH = 16, /* channels */
};

static_assert((uint64_t)SHM_MAX_CACHES << SITE_BITS <= UINT64_C(1) << 32, "a key is too short");
static_assert(LEAKS_MAX_GROUPS <= UINT16_MAX, "a slot is too short");

const struct leak_age leak_ages[LEAK_AGES] = {
	{ 10, "under 10 s" },  { 60, "under 1 min" },	 { 600, "under 10 min" },
	{ 3600, "under 1 h" }, { 86400, "under a day" }, { 0, "a day or more" },
};

struct leak_group {
	Slubd__LeakGroup message; /* first, so that a pointer to it is one to the group */
	uint64_t key;
	uint64_t oldest; /* in ns */
	uint64_t ages[LEAK_AGES];
	Slubd__Reader *reader; /* the latest, which is among the message's */
};

struct leaks {
	struct leaks_request request;
	const struct registry *registry;
	struct model *model;
	Slubd__Leaks message;
	uint64_t time; /* CLOCK_REALTIME, at the start */
	struct reach *reach;
	uint32_t next_slab;
	struct claim claim; /* of the last claimed message */
	/* By word, 1 more than the channel of each message of those in `noted`. May be NULL. */
	uint16_t *channel_hints;
	uint64_t noted[BITMAP_WORDS(SHM_MAX_CHANNELS)];
	struct held *held;
	struct reader_walk readers;
	uint64_t words;	   /* that the heap had at the start */
	uint64_t *counted; /* the words that were counted for a client that pins them, or NULL */
	uint64_t salt;	   /* clients choose the sites, and must not choose collisions */
	uint16_t slots[SLOTS];		  /* one more than an index into the groups, or 0 */
	uint32_t holds[SHM_HOLD_ENTRIES]; /* of one reader */
};

struct leaks *leaks_new(const struct registry *registry, struct held *held, struct model *model,
			const struct leaks_request *request)
{
	struct leaks *leaks = model_copy(model, NULL, sizeof(*leaks));

	if (!leaks)
		return NULL;
	leaks->request = *request;
	leaks->registry = registry;
	leaks->held = held;
	leaks->words = registry->storage->limits.words;
	leaks->model = model;
	leaks->time = (uint64_t)clock_read(CLOCK_REALTIME);
	leaks->salt = mix64(leaks->time);
	slubd__leaks__init(&leaks->message);
	leaks->message.heap_id = registry->storage->constants->format.heap_id;
	leaks->message.time_ms = leaks->time / MILLISECOND;
	leaks->message.only_unreachable = request->unreachable;
	leaks->message.only_older = request->least_age != 0;
	leaks->reach = request->unreachable ? reach_new(registry, request->strict) : NULL;
	return request->unreachable && !leaks->reach ? NULL : leaks;
}

void leaks_free(struct leaks *leaks)
{
	if (!leaks)
		return;
	reach_free(leaks->reach);
	sparse_free(leaks->counted);
	sparse_free(leaks->channel_hints);
}

/* A client is one owner, whether or not it has made refs, and so are all readers. */
static uint32_t owner_of(uint64_t word)
{
	if (word_reported_kind(word) == HOLDER_LENT)
		return holder_make(HOLDER_LENT, 0);
	return word_names_client(word) ? holder_make(HOLDER_CLIENT, word_id(word))
				       : word_holder(word);
}

/* Finds the group, or adds it if `may_add`. Returns NULL if it would be one too many, or without
 * memory. */
static struct leak_group *group_find(struct leaks *leaks, const struct place *place, uint32_t owner,
				     uint32_t site, bool may_add)
{
	uint32_t cache = place->slab->cache;
	uint64_t key = (uint64_t)(cache << SITE_BITS | site) << 32 | owner;
	uint64_t at = mix64(key ^ leaks->salt) % SLOTS;
	struct model *model = leaks->model;

	for (; leaks->slots[at]; at = (at + 1) % SLOTS) {
		struct leak_group *group = (void *)leaks->message.groups[leaks->slots[at] - 1];

		if (group->key == key)
			return group;
	}
	if (!may_add || leaks->message.n_groups == LEAKS_MAX_GROUPS)
		return NULL;

	struct listed_holder holder = holder_describe(leaks->registry, owner);
	struct leak_group group = { .message = SLUBD__LEAK_GROUP__INIT, .key = key };

	group.message.cache = place_cache_name(leaks->registry, model, place);
	group.message.owner_fields = owner_message(model, &holder);
	group.message.site = site;

	void *added = model_copy(model, &group, sizeof(group));

	model_add(model, &leaks->message, groups, added);
	if (model->starved)
		return NULL;
	leaks->slots[at] = (uint16_t)leaks->message.n_groups;
	return added;
}

static void group_date(struct leak_group *group, uint64_t offset, uint64_t age)
{
	Slubd__LeakGroup *message = &group->message;
	unsigned at = 0;

	while (at + 1 < LEAK_AGES && age >= leak_ages[at].seconds * (uint64_t)SECOND)
		at++;
	group->ages[at]++;
	if (!message->n_ages || age > group->oldest) {
		group->oldest = age;
		message->oldest_ms = age / MILLISECOND;
		message->example = offset;
	}
	if (!message->n_ages || age / MILLISECOND < message->newest_ms)
		message->newest_ms = age / MILLISECOND;
	message->ages = group->ages;
	message->n_ages = LEAK_AGES;
}

static Slubd__Unreachable *unreachable_message(const struct leaks *leaks, const struct place *place,
					       uint32_t number, uint64_t word)
{
	Slubd__Object object = object_describe(leaks->registry, leaks->model, place, number, word);
	struct listed_holder holder = holder_describe(leaks->registry, word);

	return MESSAGE(leaks->model, Unreachable, unreachable, .ref = object.ref,
		       .offset = object.offset, .cache = object.cache, .size = object.size,
		       .group = object.group, .owner_fields = owner_message(leaks->model, &holder));
}

/* The scan of one slab keeps what stays the same for most neighbouring objects. */
struct slab_scan {
	struct place place;
	struct shm_slab slab;
	const struct shm_side *tracks;
	uint32_t owner; /* of the last object in use, or 0 */
	bool owner_is_wanted;
	struct leak_group *group; /* of the last object that was counted, or NULL */
};

/* Returns false if the slab is not of the cache that was asked for. */
static bool slab_scan_begin(const struct leaks *leaks, struct slab_scan *scan)
{
	if (!place_is_wanted(leaks->registry, &scan->place, &leaks->request.filter))
		return false;
	scan->slab = slab_describe(leaks->registry->slabs, scan->place.id);
	scan->tracks = place_tracks(leaks->registry, &scan->place);
	return true;
}

static struct shm_track object_track(const struct slab_scan *scan, uint32_t number)
{
	return scan->tracks ? load_record(&scan->tracks[number].allocated)
			    : (struct shm_track){ 0 };
}

static uint64_t track_age(const struct leaks *leaks, struct shm_track track)
{
	return track.time ? leaks->time - MIN(track.time, leaks->time) : 0;
}

static void object_count(struct leaks *leaks, struct slab_scan *scan, uint32_t number,
			 uint64_t word)
{
	struct shm_track track = object_track(scan, number);
	uint64_t age = track_age(leaks, track);

	leaks->message.untracked_objects += !scan->tracks;
	if (age < leaks->request.least_age)
		return;

	struct shm_extent extent = slab_extent(leaks->registry->view, &scan->slab, number);
	uint64_t offset = SHM_OFFSET_BIAS + extent.offset;

	if (!scan->group || scan->group->message.site != track_site(track))
		scan->group = group_find(leaks, &scan->place, scan->owner, track_site(track), true);
	leaks->message.objects++;
	leaks->message.bytes += extent.size;
	if (scan->group) {
		scan->group->message.objects++;
		scan->group->message.bytes += extent.size;
		scan->group->message.queued_broadcasts += word_broadcast_count(word) != 0;
		scan->group->message.example = scan->group->message.example ?: offset;
	} else {
		leaks->message.ungrouped_objects++;
		leaks->message.ungrouped_bytes += extent.size;
	}
	if (scan->group && track.time)
		group_date(scan->group, offset, age);
	if (leaks->reach && leaks->message.n_unreachable < leaks->request.filter.limit)
		model_add(leaks->model, &leaks->message, unreachable,
			  unreachable_message(leaks, &scan->place, number, word));
}

static void doubt_count(struct leaks *leaks, const struct slab_scan *scan, uint32_t number)
{
	if (track_age(leaks, object_track(scan, number)) < leaks->request.least_age)
		return;
	leaks->message.doubtful_objects++;
	leaks->message.doubtful_bytes +=
		slab_extent(leaks->registry->view, &scan->slab, number).size;
}

static bool owner_is_wanted(const struct leaks *leaks, uint32_t owner)
{
	const struct listing_request *filter = &leaks->request.filter;

	if (leaks->request.unreachable || filter->pid || filter->owner || filter->program_text)
		return holder_is_wanted(leaks->registry, filter, owner);
	return true;
}

static void channel_note(struct leaks *leaks, uint32_t channel)
{
	const struct registry *registry = leaks->registry;
	struct ring ring =
		channel_ring(registry->view, channel, registry->channels.all[channel].record);
	struct cells cells = cells_of(&ring);

	bitmap_set(leaks->noted, channel);
	leaks->channel_hints =
		leaks->channel_hints ?: sparse_new(leaks->words, sizeof(*leaks->channel_hints));
	for (uint32_t number = 0; leaks->channel_hints && number < cells.count; number++) {
		const struct shm_slot *slot = &cells.all[number].slot;
		uint32_t index = ref_index(load_relaxed(&slot->ref));

		if (load_relaxed(&slot->stamp) & CELL_FILLED && index < leaks->words)
			leaks->channel_hints[index] = (uint16_t)(channel + 1);
	}
	leaks->claim.work += cells.count;
}

/* As owner_find(). After a long search it notes the channel's other messages, so that the searches
 * do not cost the number of claims times that of the channels. */
static uint64_t owner_search(struct leaks *leaks, uint32_t index, uint64_t word)
{
	uint64_t owner = group_owner(leaks->registry->view, word);

	if (likely(!word_is_claimed(owner)))
		return owner;

	struct claim *claim = &leaks->claim;
	uint32_t message = word_is_member(word) ? word_root(word) : index;
	uint32_t work = claim->work;

	if (leaks->channel_hints && message < leaks->words && leaks->channel_hints[message])
		claim->channel = leaks->channel_hints[message] - 1U;
	if (!claim_find(leaks->registry, index, word, claim))
		return owner;
	if (claim->work - work > LONG_SEARCH && !bitmap_test(leaks->noted, claim->channel))
		channel_note(leaks, claim->channel);
	return holder_make(HOLDER_CHANNEL, claim->channel);
}

/* Returns the work that it did. */
static uint32_t slab_count(struct leaks *leaks, uint32_t id)
{
	const struct reach *reach = leaks->reach;
	struct slab_scan scan = { 0 };

	if (!place_of_slab(leaks->registry, id, &scan.place) || !slab_scan_begin(leaks, &scan))
		return 0;
	leaks->claim.work = 0;
	for (uint32_t number = 0; number < scan.slab.objects; number++) {
		uint64_t word = load_acquire(&scan.place.words[number]);
		uint32_t index = scan.slab.first_word + number;
		uint64_t owner = owner_search(leaks, index, word);
		/* No link leads to a group's index, which shares the fate of its root. */
		uint32_t judged =
			word_is_member(word) && word & HOLDER_NODE ? word_root(word) : index;
		bool has_doubt = reach && reach_has_doubt(reach, judged);

		if (!word_is_in_use(owner) ||
		    (reach && !has_doubt && !reach_has_lost(reach, judged)))
			continue;
		if (owner_of(owner) != scan.owner) {
			scan.owner = owner_of(owner);
			scan.owner_is_wanted = owner_is_wanted(leaks, scan.owner);
			scan.group = NULL;
		}
		if (scan.owner_is_wanted && has_doubt)
			doubt_count(leaks, &scan, number);
		else if (scan.owner_is_wanted)
			object_count(leaks, &scan, number, word);
	}
	return scan.slab.objects + leaks->claim.work;
}

static int reader_compare(const void *left, const void *right)
{
	const Slubd__Reader *one = *(Slubd__Reader *const *)left;
	const Slubd__Reader *other = *(Slubd__Reader *const *)right;

	return COMPARE(other->bytes, one->bytes) ?: COMPARE(one->owner, other->owner);
}

/* Readers come one after the other. A group keeps the largest so far, and one more for the latest,
 * whose sum is not known yet. */
static Slubd__Reader *group_reader(struct leaks *leaks, struct leak_group *group,
				   const Slubd__Reader *reader)
{
	Slubd__LeakGroup *message = &group->message;

	if (group->reader && group->reader->owner == reader->owner)
		return group->reader;
	if (message->reader_count++ > LEAKS_MAX_READERS) {
		model_sort(message, readers, reader_compare);
		group->reader = message->readers[LEAKS_MAX_READERS];
		*group->reader = *reader;
	} else {
		group->reader = model_copy(leaks->model, reader, sizeof(*reader));
		model_add(leaks->model, message, readers, group->reader);
	}
	return group->reader;
}

/* Returns true once for each word, since the clients of one process may pin the same objects. */
static bool pin_is_new(struct leaks *leaks, uint32_t index)
{
	leaks->counted = leaks->counted ?: sparse_new(BITMAP_WORDS(leaks->words), sizeof(uint64_t));
	leaks->model->starved |= !leaks->counted;
	if (!leaks->counted || index >= leaks->words || bitmap_test(leaks->counted, index))
		return false;
	bitmap_set(leaks->counted, index);
	return true;
}

/* Credits a held object to its reader, in the object's group if that was counted. */
static void hold_credit(struct leaks *leaks, const Slubd__Reader *reader, uint32_t index)
{
	const struct listing_request *filter = &leaks->request.filter;
	struct slab_scan scan = { 0 };
	uint32_t number;

	if (!place_of_word(leaks->registry, index, &scan.place, &number) ||
	    !slab_scan_begin(leaks, &scan))
		return;

	uint64_t word = load_acquire(&scan.place.words[number]);
	struct shm_track track = object_track(&scan, number);

	if (!word_is_in_use(word) || (leaks->reach && !reach_has_lost(leaks->reach, index)))
		return;
	scan.owner = owner_of(owner_search(leaks, index, word));
	if (word_is_pinned(word) && (filter->pid || filter->owner)) {
		if (!owner_is_wanted(leaks, holder_make(HOLDER_CLIENT, reader->owner)))
			return;
		if (pin_is_new(leaks, index))
			object_count(leaks, &scan, number, word);
	}

	struct leak_group *group =
		track_age(leaks, track) < leaks->request.least_age
			? NULL
			: group_find(leaks, &scan.place, scan.owner, track_site(track), false);
	Slubd__Reader *credited = group ? group_reader(leaks, group, reader) : NULL;

	if (credited) {
		credited->objects++;
		credited->bytes += catalog_measure(&leaks->registry->slabs->catalog, index);
	}
}

/* Returns whether all readers have been counted. */
static bool readers_step(struct leaks *leaks, int64_t deadline)
{
	while (reader_next(leaks->registry->view, &leaks->readers)) {
		uint32_t slot = leaks->readers.slot;
		const Slubd__Reader *reader =
			client_live(leaks->registry, slot)
				? reader_message(leaks->registry, leaks->model, slot)
				: NULL;
		uint32_t count = reader ? held_list(leaks->held, slot, leaks->holds) : 0;

		for (uint32_t at = 0; at < count && !leaks->model->starved; at++)
			hold_credit(leaks, reader, leaks->holds[at]);
		if (clock_now() >= deadline)
			return false;
	}
	return true;
}

bool leaks_step(struct leaks *leaks, int64_t deadline)
{
	uint32_t slabs = leaks->registry->slabs->runs.count;

	if (leaks->reach && !reach_step(leaks->reach, deadline))
		return false;
	leaks->message.names = leaks->reach ? reach_names(leaks->reach) : 0;
	do {
		for (uint32_t work = 0; work < WORK_AT_ONCE && leaks->next_slab < slabs;)
			work += WORK_OF_A_SLAB + slab_count(leaks, leaks->next_slab++);
	} while (leaks->next_slab < slabs && clock_now() < deadline);
	return leaks->next_slab >= slabs && readers_step(leaks, deadline);
}

static int group_compare(const void *left, const void *right)
{
	const struct leak_group *one = *(void *const *)left, *other = *(void *const *)right;

	return COMPARE(other->message.bytes, one->message.bytes) ?: COMPARE(one->key, other->key);
}

Slubd__Leaks *leaks_message(struct leaks *leaks)
{
	Slubd__Leaks *message = &leaks->message;

	model_sort(message, groups, group_compare);
	message->group_count = message->n_groups;
	message->n_groups = MIN(message->n_groups, leaks->request.filter.limit);
	for (size_t at = 0; at < message->n_groups; at++) {
		Slubd__LeakGroup *group = message->groups[at];

		model_sort(group, readers, reader_compare);
		group->n_readers = MIN(group->n_readers, LEAKS_MAX_READERS);
	}
	message->complete =
		message->n_groups == message->group_count && !message->ungrouped_objects;
	return message;
}

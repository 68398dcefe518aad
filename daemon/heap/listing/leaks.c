#include "daemon/heap/listing/leaks.h"

#include "base/clock.h"
#include "base/mix.h"
#include "daemon/heap/listing/place.h"
#include "daemon/heap/listing/reach.h"

#include <string.h>

enum {
	/* In words, between two looks at the clock. */
	WORK_AT_ONCE = 8192,
	WORK_OF_A_VISIT = 16,
	SLOTS = 2 * LEAKS_MAX_GROUPS,
	SITE_BITS = 20,
};

static_assert((uint64_t)SHM_MAX_CACHES << SITE_BITS <= UINT64_C(1) << 32, "a key is too short");
static_assert(LEAKS_MAX_GROUPS <= UINT16_MAX, "a slot is too short");

const struct leak_age leak_ages[LEAK_AGES] = {
	{ 10, "under 10 s" },  { 60, "under 1 min" },	 { 600, "under 10 min" },
	{ 3600, "under 1 h" }, { 86400, "under a day" }, { 0, "a day or more" },
};

struct leaks_progress {
	struct reach *reach;
	uint32_t next_slab;
	uint64_t salt;	       /* clients choose the sites, and must not choose collisions */
	uint16_t slots[SLOTS]; /* one more than an index into the groups, or 0 */
};

struct leaks *leaks_new(const struct registry *registry, const struct leaks_request *request)
{
	struct leaks *leaks = malloc(sizeof(*leaks));

	if (!leaks)
		return NULL;
	*leaks = (struct leaks){
		.request = *request,
		.registry = registry,
		.time = (uint64_t)clock_read(CLOCK_REALTIME),
		.groups = malloc(LEAKS_MAX_GROUPS * sizeof(*leaks->groups)),
		.progress = calloc(1, sizeof(*leaks->progress)),
	};
	if (leaks->progress && request->unreachable) {
		leaks->progress->reach = reach_new(registry);
		leaks->objects = malloc(request->filter.limit * sizeof(*leaks->objects));
	}
	if (!leaks->groups || !leaks->progress ||
	    (request->unreachable && (!leaks->progress->reach || !leaks->objects))) {
		leaks_free(leaks);
		return NULL;
	}
	leaks->progress->salt = mix64(leaks->time);
	return leaks;
}

void leaks_free(struct leaks *leaks)
{
	if (!leaks)
		return;
	if (leaks->progress)
		reach_free(leaks->progress->reach);
	free(leaks->progress);
	free(leaks->groups);
	free(leaks->objects);
	free(leaks);
}

/* A client is one owner, whether or not it has made refs, and so are all readers. */
static uint32_t owner_of(uint64_t word)
{
	if (word_reported_kind(word) == HOLDER_LENT)
		return holder_make(HOLDER_LENT, 0);
	return word_names_client(word) ? holder_make(HOLDER_CLIENT, word_id(word))
				       : word_holder(word);
}

/* NULL if it would be one too many. */
static struct leak_group *group_find(struct leaks *leaks, const struct place *place, uint32_t owner,
				     uint32_t site)
{
	uint32_t cache = place->slab->cache;
	uint64_t key = (uint64_t)(cache << SITE_BITS | site) << 32 | owner;
	uint16_t *slots = leaks->progress->slots;
	uint64_t at = mix64(key ^ leaks->progress->salt) % SLOTS;

	for (; slots[at]; at = (at + 1) % SLOTS)
		if (leaks->groups[slots[at] - 1].key == key)
			return &leaks->groups[slots[at] - 1];
	if (leaks->group_count == LEAKS_MAX_GROUPS)
		return NULL;

	struct leak_group *group = &leaks->groups[leaks->group_count++];

	slots[at] = (uint16_t)leaks->group_count;
	*group = (struct leak_group){ .key = key,
				      .holder = holder_describe(leaks->registry, owner),
				      .site = site };
	memcpy(group->cache, leaks->registry->slabs->caches.all[cache].record->name,
	       sizeof(group->cache) - 1);
	return group;
}

static void sum_add(struct leak_sum *sum, uint64_t bytes)
{
	sum->objects++;
	sum->bytes += bytes;
}

static void group_date(struct leak_group *group, uint64_t offset, uint64_t age)
{
	unsigned at = 0;

	while (at + 1 < LEAK_AGES && age >= leak_ages[at].seconds * (uint64_t)SECOND)
		at++;
	group->of_age[at]++;
	if (!group->dated || age > group->oldest) {
		group->oldest = age;
		group->example = offset;
	}
	group->newest = group->dated++ ? MIN(group->newest, age) : age;
}

/* What stays the same for most neighbours in a slab. */
struct visit {
	struct place place;
	struct shm_slab slab;
	const struct shm_side *tracks;
	uint32_t owner; /* of the last object in use, or 0 */
	bool owner_is_wanted;
	struct leak_group *group; /* of the last object that was counted, or NULL */
};

static void object_count(struct leaks *leaks, struct visit *visit, uint32_t number, uint64_t word)
{
	struct shm_track track = { 0 };

	if (visit->tracks)
		track = (struct shm_track){ load_relaxed(&visit->tracks[number].allocated.who),
					    load_relaxed(&visit->tracks[number].allocated.time) };
	leaks->undated += !visit->tracks;

	uint64_t age = track.time ? leaks->time - MIN(track.time, leaks->time) : 0;

	if (age < leaks->request.least_age)
		return;

	struct shm_extent extent = slab_extent(leaks->registry->view, &visit->slab, number);
	uint64_t offset = SHM_OFFSET_BIAS + extent.offset;

	if (!visit->group || visit->group->site != track_site(track))
		visit->group = group_find(leaks, &visit->place, visit->owner, track_site(track));
	sum_add(&leaks->total, extent.size);
	sum_add(visit->group ? &visit->group->sum : &leaks->ungrouped, extent.size);
	if (visit->group && !visit->group->example)
		visit->group->example = offset;
	if (visit->group && track.time)
		group_date(visit->group, offset, age);
	if (leaks->objects && leaks->object_count < leaks->request.filter.limit)
		object_describe(leaks->registry, &visit->place, number, word,
				&leaks->objects[leaks->object_count++]);
}

static bool owner_is_wanted(const struct leaks *leaks, uint32_t owner)
{
	const struct listing_request *filter = &leaks->request.filter;

	if (leaks->request.unreachable || filter->pid || filter->owner || filter->one_program ||
	    filter->command)
		return holder_is_wanted(leaks->registry, filter, owner);
	return true;
}

/* Returns the words that it read. */
static uint32_t slab_count(struct leaks *leaks, uint32_t id)
{
	const struct reach *reach = leaks->progress->reach;
	struct visit visit = { 0 };

	if (!place_of_slab(leaks->registry, id, &visit.place) ||
	    !place_is_wanted(leaks->registry, &visit.place, &leaks->request.filter))
		return 0;
	visit.slab = slab_describe(leaks->registry->slabs, id);
	visit.tracks = place_tracks(leaks->registry, &visit.place);
	for (uint32_t number = 0; number < visit.slab.objects; number++) {
		uint64_t word = load_acquire(&visit.place.words[number]);

		if (!word_is_in_use(word) ||
		    (reach && !reach_has_lost(reach, visit.slab.first_word + number)))
			continue;
		if (owner_of(word) != visit.owner) {
			visit.owner = owner_of(word);
			visit.owner_is_wanted = owner_is_wanted(leaks, visit.owner);
			visit.group = NULL;
		}
		if (visit.owner_is_wanted)
			object_count(leaks, &visit, number, word);
	}
	return visit.slab.objects;
}

bool leaks_step(struct leaks *leaks, int64_t deadline)
{
	struct leaks_progress *progress = leaks->progress;
	uint32_t slabs = leaks->registry->slabs->runs.count;

	if (progress->reach && !reach_step(progress->reach, deadline))
		return false;
	leaks->names = progress->reach ? reach_names(progress->reach) : 0;
	do {
		for (uint32_t work = 0; work < WORK_AT_ONCE && progress->next_slab < slabs;)
			work += WORK_OF_A_VISIT + slab_count(leaks, progress->next_slab++);
	} while (progress->next_slab < slabs && clock_now() < deadline);
	return progress->next_slab >= slabs;
}

static int group_compare(const void *left, const void *right)
{
	const struct leak_group *one = left, *other = right;

	if (one->sum.bytes != other->sum.bytes)
		return one->sum.bytes < other->sum.bytes ? 1 : -1;
	return (one->key > other->key) - (one->key < other->key);
}

void leaks_sort(struct leaks *leaks)
{
	qsort(leaks->groups, leaks->group_count, sizeof(*leaks->groups), group_compare);
}

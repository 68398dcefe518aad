#include "ctl/map/survey.h"

#include "shm/limits.h"

#include <errno.h>
#include <search.h>

enum {
	PAGE_SLABS = 1024,
};

const char *const holder_kinds[] = { "free",   "cpu",  "client", "persistent",
				     "queued", "held", "unknown" };

static int holder_compare_identity(const void *left, const void *right)
{
	const struct holder *one = left, *other = right;

	return COMPARE(one->kind, other->kind) ?: COMPARE(one->id, other->id);
}

static int holder_compare_weight(const void *left, const void *right)
{
	const struct holder *one = *(struct holder *const *)left;
	const struct holder *other = *(struct holder *const *)right;

	return COMPARE(holder_is_owner(other), holder_is_owner(one))
		       ?: COMPARE(other->bytes, one->bytes) ?: holder_compare_identity(one, other);
}

static void holder_free(void *node)
{
	struct holder *holder = node;

	free(holder->command);
	free(holder);
}

/* Makes room for one more in an array that doubles. Returns NULL and leaves it alone on failure. */
static void *array_extend(void *array, size_t count, size_t size)
{
	return !count || is_power_of_two(count) ? reallocarray(array, MAX(2 * count, 1), size)
						: array;
}

static struct holder *survey_intern(struct survey *survey, const Slubd__Holder *sent)
{
	struct holder wanted = { .id = sent->id, .pid = sent->pid };

	while (wanted.kind < HOLDER_UNKNOWN && strcmp(holder_kinds[wanted.kind], sent->kind) != 0)
		wanted.kind++;

	struct holder **known = tfind(&wanted, &survey->holder_tree, holder_compare_identity);

	if (known)
		return *known;

	struct holder **holders =
		array_extend(survey->holders, survey->holder_count, sizeof(struct holder *));

	if (!holders)
		return NULL;
	survey->holders = holders;

	struct holder *holder = malloc(sizeof(*holder));

	if (!holder)
		return NULL;
	*holder = wanted;
	holder->command = strdup(sent->command);
	if (!holder->command || !tsearch(holder, &survey->holder_tree, holder_compare_identity)) {
		holder_free(holder);
		return NULL;
	}
	holders[survey->holder_count++] = holder;
	return holder;
}

static bool slab_is_sound(const Slubd__Slab *slab, const Slubd__SlabMap *page)
{
	uint64_t objects = 0;

	if (slab->n_runs % 2 || !slab->objects || slab->objects > SHM_MAX_SLAB_OBJECTS ||
	    slab->stride > SHM_MAX_SIZE)
		return false;
	for (size_t at = 0; at < slab->n_runs; at += 2) {
		if (slab->runs[at] >= page->n_holders || !slab->runs[at + 1])
			return false;
		objects += slab->runs[at + 1];
	}
	return objects == slab->objects;
}

static void slab_count(struct slab *slab, struct run run)
{
	struct holder *holder = run.holder;

	holder->objects += run.objects;
	holder->bytes += run.objects * slab->stride;
	slab->on_cpus += holder->kind == HOLDER_CPU ? run.objects : 0;
	if (!holder_is_owner(holder))
		return;
	slab->used += run.objects;
	holder->tally = run.objects + (holder->tallied_slab == slab->position ? holder->tally : 0);
	holder->tallied_slab = slab->position;
	if (holder->tally > slab->main.objects)
		slab->main = (struct run){ holder, (uint32_t)holder->tally };
}

static void survey_drop_runs(struct survey *survey, size_t first)
{
	for (size_t at = first; at < survey->slab_count; at++) {
		free(survey->slabs[at].runs);
		survey->slabs[at].runs = NULL;
	}
	survey->detailed = false;
}

static bool survey_add(struct survey *survey, const Slubd__Slab *sent, const Slubd__SlabMap *page)
{
	struct slab *slabs = array_extend(survey->slabs, survey->slab_count, sizeof(*slabs));

	if (!slabs)
		return false;
	survey->slabs = slabs;

	struct slab *slab = &slabs[survey->slab_count++];

	*slab = (struct slab){ .position = survey->slab_count - 1,
			       .number = sent->slab,
			       .node = sent->node,
			       .offset = sent->offset,
			       .stride = sent->stride,
			       .objects = sent->objects,
			       .run_count = sent->n_runs / 2 };
	slab->runs = calloc(slab->run_count, sizeof(*slab->runs));
	if (!slab->runs)
		return false;
	for (size_t at = 0; at < slab->run_count; at++) {
		struct holder *holder = survey_intern(survey, page->holders[sent->runs[2 * at]]);

		if (!holder)
			return false;
		slab->runs[at] = (struct run){ holder, sent->runs[2 * at + 1] };
		slab_count(slab, slab->runs[at]);
	}
	survey->objects += slab->objects;
	if (survey->objects > survey->detail_limit)
		survey_drop_runs(survey, survey->detailed ? 0 : survey->slab_count - 1);
	return true;
}

/* `*passed` counts the slabs of the pages so far. */
static int survey_add_page(struct survey *survey, const Slubd__SlabMap *page, uint64_t *passed,
			   struct failure *failure)
{
	for (size_t at = 0; at < page->n_slabs; at++) {
		if (!slab_is_sound(page->slabs[at], page))
			return fail(failure, -EPROTO, "the daemon's map is malformed");
		if ((*passed)++ < survey->from)
			continue;
		if (survey->slab_count == survey->limit)
			survey->cut = true;
		else if (!survey_add(survey, page->slabs[at], page))
			return fail(failure, -ENOMEM, "no memory for the map");
	}
	return 0;
}

int survey_take(struct survey *survey, struct session *session, const char *cache,
		struct failure *failure)
{
	Slubd__MapSlabs question = SLUBD__MAP_SLABS__INIT;
	uint64_t passed = 0;

	question.cache = bytes_of(cache);
	question.limit = PAGE_SLABS;
	survey->detailed = true;
	do {
		AUTO_REPLY Slubd__Reply *reply = NULL;
		int error = session_call(session, REQUEST_OF(MAP_SLABS, map_slabs, &question),
					 SLUBD__REPLY__BODY_SLAB_MAP, &reply, failure)
				    ?: survey_add_page(survey, reply->slab_map, &passed, failure);

		if (error)
			return error;
		if (question.cursor && reply->slab_map->next == question.cursor)
			return fail(failure, -EPROTO, "the daemon sends the same page again");
		question.cursor = reply->slab_map->next;
	} while (question.cursor && !survey->cut);

	if (survey->holder_count)
		qsort(survey->holders, survey->holder_count, sizeof(struct holder *),
		      holder_compare_weight);
	for (size_t at = 0; at < survey->holder_count; at++) {
		survey->holders[at]->rank = at;
		survey->holders[at]->tally = 0;
	}
	return 0;
}

void survey_deinit(struct survey *survey)
{
	survey_drop_runs(survey, 0);
	free(survey->slabs);
	free(survey->holders);
	tdestroy(survey->holder_tree, holder_free);
}

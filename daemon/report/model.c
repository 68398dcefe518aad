/* The model's memory, and its messages for listings. statistics.c has those for a census. */
#include "daemon/report/model.h"

#include "base/escape.h"

#include <string.h>

enum {
	CHUNK_SIZE = 64 << 10,
};

struct model_chunk {
	struct model_chunk *older;
	size_t size;
	char bytes[];
};

void model_deinit(struct model *model)
{
	while (model->chunks) {
		struct model_chunk *chunk = model->chunks;

		model->chunks = chunk->older;
		free(chunk);
	}
}

static void *model_allocate(struct model *model, size_t size)
{
	size = round_up(size, sizeof(void *));
	if (!model->chunks || size > model->chunks->size - model->used) {
		struct model_chunk *chunk = malloc(sizeof(*chunk) + MAX(size, CHUNK_SIZE));

		if (!chunk) {
			model->starved = true;
			return NULL;
		}
		*chunk = (struct model_chunk){ model->chunks, MAX(size, CHUNK_SIZE) };
		model->chunks = chunk;
		model->used = 0;
	}
	model->used += size;
	return model->chunks->bytes + model->used - size;
}

char *model_text(struct model *model, const char *text, size_t size)
{
	char escaped[ESCAPED_SIZE(sizeof(struct failure))];
	size_t length = escape(escaped, sizeof(escaped), text, strnlen(text, size), "");
	char *copy = model_allocate(model, length + 1);

	return copy ? memcpy(copy, escaped, length + 1) : "";
}

void *model_rows(struct model *model, size_t *count, size_t size)
{
	void **rows = model_allocate(model, *count * (sizeof(*rows) + size));

	if (!rows)
		*count = 0;
	for (size_t at = 0; at < *count; at++)
		rows[at] = (char *)(rows + *count) + at * size;
	return rows;
}

static Slubd__Holder model_holder(struct model *model, const struct listed_holder *listed)
{
	Slubd__Holder holder = SLUBD__HOLDER__INIT;

	holder.kind = (char *)listed_kind_name(listed->kind);
	holder.id = listed->id;
	holder.pid = listed->pid;
	holder.command = model_text(model, listed->command, sizeof(listed->command));
	holder.objects = listed->objects;
	return holder;
}

Slubd__Object model_object(struct model *model, const struct listed_object *listed)
{
	Slubd__Holder holder = model_holder(model, &listed->holder);
	Slubd__Object object = SLUBD__OBJECT__INIT;

	object.ref = listed->ref;
	object.offset = listed->offset;
	object.cache = model_text(model, listed->cache, sizeof(listed->cache));
	object.size = listed->size;
	object.kind = holder.kind;
	object.id = holder.id;
	object.pid = holder.pid;
	object.command = holder.command;
	object.name = model_text(model, listed->name, sizeof(listed->name));
	return object;
}

Slubd__ObjectList model_objects(struct model *model, const struct listing *listing)
{
	Slubd__ObjectList list = SLUBD__OBJECT_LIST__INIT;

	model_repeat(model, &list, objects, listing->object_count);
	for (size_t at = 0; at < list.n_objects; at++)
		*list.objects[at] = model_object(model, &listing->objects[at]);
	list.next = listing->next;
	return list;
}

static Slubd__Slab model_slab(const struct listed_slab *listed)
{
	Slubd__Slab slab = SLUBD__SLAB__INIT;

	slab.slab = listed->id;
	slab.node = listed->node;
	slab.offset = listed->offset;
	slab.stride = listed->stride;
	slab.objects = listed->objects;
	slab.n_runs = 2 * listed->run_count;
	slab.runs = listed->runs;
	return slab;
}

Slubd__SlabMap model_map(struct model *model, const struct listing *listing, const char *cache)
{
	Slubd__SlabMap map = SLUBD__SLAB_MAP__INIT;

	map.cache = model_text(model, cache, SHM_CACHE_NAME_SIZE);
	model_repeat(model, &map, holders, listing->holder_count);
	for (size_t at = 0; at < map.n_holders; at++)
		*map.holders[at] = model_holder(model, &listing->holders[at]);
	model_repeat(model, &map, slabs, model->starved ? 0 : listing->slab_count);
	for (size_t at = 0; at < map.n_slabs; at++)
		*map.slabs[at] = model_slab(&listing->slabs[at]);
	map.next = listing->next;
	return map;
}

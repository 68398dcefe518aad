#include "daemon/heap/listing/place.h"

#include "shm/packed.h"

#include <string.h>

bool place_of_slab(const struct registry *registry, uint64_t id, struct place *place)
{
	if (id >= registry->slabs->runs.count ||
	    !ledger_is_used(registry->ledger, LEDGER_SLABS, (uint32_t)id))
		return false;
	place->id = (uint32_t)id;
	place->slab = ledger_at(registry->ledger, LEDGER_SLABS, (uint32_t)id);
	place->run = ledger_at(registry->ledger, LEDGER_RUNS, (uint32_t)id);
	place->words = &registry->view->words[place->run->first_word];
	place->offset = SHM_OFFSET_BIAS +
			((uint64_t)place->run->arena << registry->view->arena_shift) +
			((uint64_t)place->slab->page << SHM_PAGE_SHIFT) + place->slab->lead;
	return true;
}

/* The control file's map from words to slabs is a hint, which the ledger must confirm. */
bool place_of_word(const struct registry *registry, uint32_t index, struct place *place,
		   uint32_t *number)
{
	if (!view_has_word(registry->view, index) ||
	    !place_of_slab(registry, load_relaxed(&registry->view->lines[index / SHM_LINE_WORDS]),
			   place))
		return false;
	*number = index - place->run->first_word;
	return *number < place->slab->objects;
}

static const struct shm_cache *place_cache(const struct registry *registry,
					   const struct place *place)
{
	return &registry->slabs->caches.all[place->slab->cache].shared;
}

bool place_find(const struct registry *registry, const struct place *place, uint64_t offset,
		uint32_t *number)
{
	const struct shm_cache *cache = place_cache(registry, place);
	uint64_t first = place->offset - cache->left_pad;

	if (!place_covers(place, offset) || offset < first)
		return false;
	if (cache->kind != SHM_CACHE_PACKED) {
		*number = cache->kind == SHM_CACHE_LARGE
				  ? 0
				  : (uint32_t)((offset - first) / place->slab->stride);
		return *number < place->slab->objects;
	}

	struct shm_slab slab = slab_describe(registry->slabs, place->id);
	uint32_t index;

	if (!packed_find(registry->view, &slab, offset - SHM_OFFSET_BIAS, true, &index))
		return false;
	*number = index - slab.first_word;
	/* The extent of a free word is a leftover. */
	return word_kind(load_relaxed(&place->words[*number])) != HOLDER_FREE;
}

struct guarded place_object(const struct registry *registry, const struct place *place,
			    uint32_t number)
{
	struct shm_slab slab = slab_describe(registry->slabs, place->id);
	struct shm_object object = { .word = load_acquire(&place->words[number]),
				     .index = slab.first_word + number };

	object.offset = slab_extent(registry->view, &slab, number).offset;
	return guard_describe(registry->view, place_cache(registry, place), &slab, &object);
}

const struct shm_side *place_tracks(const struct registry *registry, const struct place *place)
{
	return place_cache(registry, place)->debug & SHM_DEBUG_USERS
		       ? place_object(registry, place, 0).side
		       : NULL;
}

bool place_is_wanted(const struct registry *registry, const struct place *place,
		     const struct listing_request *request)
{
	uint32_t cache = place->slab->cache;

	return !request->one_cache ||
	       (cache == request->cache.index &&
		registry->slabs->caches.all[cache].record->serial == request->cache.serial);
}

char *place_cache_name(const struct registry *registry, struct model *model,
		       const struct place *place)
{
	return model_name(model, registry->slabs->caches.all[place->slab->cache].record->name);
}

const char *listed_kind_name(enum listed_kind kind)
{
	static const char *const names[] = {
		[LISTED_FREE] = "free",	    [LISTED_CPU] = "cpu",
		[LISTED_CLIENT] = "client", [LISTED_PERSISTENT] = "persistent",
		[LISTED_QUEUED] = "queued", [LISTED_HELD] = "held",
		[LISTED_IN_MAP] = "map",    [LISTED_UNKNOWN] = "unknown",
	};

	return names[kind];
}

struct listed_holder client_recall(const struct registry *registry, uint32_t id)
{
	uint32_t slot = id % SHM_MAX_CLIENTS;
	const struct ledger_client *client =
		ledger_is_used(registry->ledger, LEDGER_CLIENTS, slot)
			? ledger_at(registry->ledger, LEDGER_CLIENTS, slot)
			: NULL;

	if (!client || word_id(client->owner) != id)
		return (struct listed_holder){ .kind = LISTED_UNKNOWN };

	struct listed_holder holder = { .kind = LISTED_CLIENT,
					.id = client->owner,
					.pid = client->pid };
	const char *command = client_command(registry, slot);

	memcpy(holder.command, command, strlen(command));
	return holder;
}

static struct listed_holder client_describe(const struct registry *registry, uint32_t id)
{
	return client_live(registry, id % SHM_MAX_CLIENTS)
		       ? client_recall(registry, id)
		       : (struct listed_holder){ .kind = LISTED_UNKNOWN };
}

struct listed_holder program_describe(const struct registry *registry, uint32_t tag)
{
	struct listed_holder holder = { .kind = LISTED_PERSISTENT };

	if (tag && ledger_is_used(registry->ledger, LEDGER_PROGRAMS, tag - 1)) {
		holder.id = tag;
		memcpy(holder.command, registry->programs.all[tag].command, sizeof(holder.command));
	}
	return holder;
}

static struct listed_holder slot_describe(const struct registry *registry, uint32_t index,
					  enum listed_kind kind)
{
	struct listed_holder holder = { .kind = kind };

	if (index < registry->channels.count && registry->channels.all[index].record) {
		holder.id = index + 1;
		memcpy(holder.channel, registry->channels.all[index].record->name,
		       sizeof(holder.channel) - 1);
	}
	return holder;
}

bool claim_find(const struct registry *registry, uint32_t index, uint64_t word, struct claim *claim)
{
	uint32_t count = registry->channels.count;

	if (word_is_member(word)) {
		index = word_root(word);
		word = group_root_word(registry->view, word);
	}
	if (!word_is_claimed(word))
		return false;

	uint32_t number = word_id(word) - HOLDER_IN_CELL;

	for (uint32_t tries = 0; tries < count; tries++, claim->channel++) {
		const struct ledger_channel *record =
			registry->channels.all[claim->channel %= count].record;

		claim->work++;
		if (!record || !(record->flags & SHM_CHANNEL_ACKED) || number > record->capacity)
			continue;

		struct ring ring = channel_ring(registry->view, claim->channel, record);
		const struct shm_cell *cell = &cells_of(&ring).all[number];
		uint64_t state = load_ordered(&cell->state);

		if (load_ordered(&cell->slot.ref) != ref_make(index, word))
			continue;
		claim->claimer = state_phase(state) == CELL_CLAIMED ? word_id(state) : 0;
		claim->attempts = load_relaxed(&cell->attempts);
		return true;
	}
	return false;
}

uint64_t owner_find(const struct registry *registry, uint32_t index, uint64_t word,
		    struct claim *claim)
{
	uint64_t owner = group_owner(registry->view, word);

	return word_is_claimed(owner) && claim_find(registry, index, word, claim)
		       ? holder_make(HOLDER_CHANNEL, claim->channel)
		       : owner;
}

struct listed_holder object_holder(const struct registry *registry, uint32_t index, uint64_t word)
{
	return holder_describe(registry, owner_find(registry, index, word, &(struct claim){ 0 }));
}

static struct listed_holder queue_describe(const struct registry *registry, uint64_t word)
{
	/* No cell has it, so it has just been acknowledged, or the word is damaged. */
	if (word_is_claimed(word))
		return (struct listed_holder){ .kind = LISTED_UNKNOWN };
	if (!word_is_sent(word))
		return slot_describe(registry, word_id(word), LISTED_QUEUED);

	struct listed_holder holder = client_describe(registry, word_id(word));

	holder.kind = LISTED_QUEUED;
	return holder;
}

const char *group_role(uint64_t word)
{
	if (word_is_member(word))
		return word & HOLDER_NODE ? "index" : "member";
	return word_is_root(word) ? "root" : "";
}

struct listed_holder holder_describe(const struct registry *registry, uint64_t word)
{
	word = group_owner(registry->view, word);
	if (word_reported_kind(word) == HOLDER_FREE)
		return (struct listed_holder){ .kind = LISTED_FREE };
	if (word_kind(word) == HOLDER_CPU && word_id(word) < registry->view->cpu_count)
		return (struct listed_holder){ .kind = LISTED_CPU, .id = word_id(word) };
	if (word_kind(word) == HOLDER_HEAP)
		return program_describe(registry, word_id(word));
	if (word_is_queued(word))
		return queue_describe(registry, word);
	if (ledger_has_map(registry->ledger, word))
		return slot_describe(registry, word_id(word) % SHM_MAX_CHANNELS, LISTED_IN_MAP);
	if (word_reported_kind(word) == HOLDER_LENT)
		return (struct listed_holder){ .kind = LISTED_HELD };
	if (word_names_client(word))
		return client_describe(registry, word_id(word));
	return (struct listed_holder){ .kind = LISTED_UNKNOWN };
}

bool holder_is_wanted(const struct registry *registry, const struct listing_request *request,
		      uint64_t word)
{
	bool of_client = request->pid || request->owner;

	word = group_owner(registry->view, word);
	if (of_client ? !word_names_client(word) : word_kind(word) != HOLDER_HEAP)
		return false;

	struct listed_holder holder = holder_describe(registry, word);

	if (of_client)
		return (!request->pid || (uint32_t)holder.pid == request->pid) &&
		       (!request->owner || holder.id == request->owner);
	if (request->one_program)
		return holder.id == request->program;
	return !request->program_text || strcmp(holder.command, request->program_text) == 0;
}

Slubd__Owner *owner_message(struct model *model, const struct listed_holder *holder)
{
	return MESSAGE(model, Owner, owner, .kind = (char *)listed_kind_name(holder->kind),
		       .id = holder->id, .pid = holder->pid,
		       .command = model_name(model, holder->command),
		       .queue_case = holder->kind == LISTED_IN_MAP ? SLUBD__OWNER__QUEUE_MAP
				     : *holder->channel		   ? SLUBD__OWNER__QUEUE_CHANNEL
								   : 0,
		       .channel = model_name(model, holder->channel));
}

Slubd__Reader *reader_message(const struct registry *registry, struct model *model, uint32_t slot)
{
	const struct ledger_client *client = client_live(registry, slot);

	return MESSAGE(model, Reader, reader, .owner = client->owner, .pid = client->pid,
		       .command = client_name(registry, model, slot));
}

Slubd__Opener *opener_message(const struct registry *registry, struct model *model, uint32_t id)
{
	struct listed_holder client = client_recall(registry, word_id(id));

	return client.kind != LISTED_CLIENT
		       ? NULL
		       : MESSAGE(model, Opener, opener, .owner = client.id, .pid = client.pid,
				 .command = model_name(model, client.command));
}

/* A claimer that has been reclaimed since the count is left out. */
Slubd__Claims *claims_message(const struct registry *registry, struct model *model,
			      const struct channel_counts *counts)
{
	const struct claim_counts *claims = &counts->claims;
	Slubd__Claims *message =
		MESSAGE(model, Claims, claims, .waiting = counts->depth - claims->claimed,
			.claimed = claims->claimed, .redeliveries = claims->redeliveries,
			.highest_attempts = claims->highest_attempts,
			.most_tried = claims->most_tried, .claimer_count = claims->claimer_count);

	for (uint32_t at = 0; at < MIN(claims->claimer_count, MAX_CLAIMERS); at++) {
		struct listed_holder client = client_recall(registry, claims->claimers[at].id);

		if (client.kind == LISTED_CLIENT)
			model_add(model, message, claimers,
				  MESSAGE(model, Claimer, claimer, .owner = client.id,
					  .pid = client.pid,
					  .command = model_name(model, client.command),
					  .claims = claims->claimers[at].claims));
	}
	return message;
}

Slubd__Object object_describe(const struct registry *registry, struct model *model,
			      const struct place *place, uint32_t number, uint64_t word)
{
	struct shm_slab slab = slab_describe(registry->slabs, place->id);
	struct shm_extent extent = slab_extent(registry->view, &slab, number);
	struct listed_holder holder = object_holder(registry, slab.first_word + number, word);
	Slubd__Object object = SLUBD__OBJECT__INIT;

	object.ref = word_is_shared(word) ? ref_make(place->run->first_word + number, word) : 0;
	object.offset = SHM_OFFSET_BIAS + extent.offset;
	object.cache = place_cache_name(registry, model, place);
	object.size = extent.size;
	object.group = (char *)group_role(word);
	object.kind = (char *)listed_kind_name(holder.kind);
	object.id = holder.id;
	object.pid = holder.pid;
	object.command = model_name(model, holder.command);
	return object;
}

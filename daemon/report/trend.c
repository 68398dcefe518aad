#include "daemon/report/trend.h"

#include "base/macros.h"
#include "daemon/report/series.h"
#include "shm/limits.h"

#include <search.h>
#include <stdlib.h>
#include <string.h>

#define MEASURING_TIME (8 * SECOND) /* in which the plainest leak cannot have shown yet */
#define WARM_UP_TIME (30 * SECOND)
#define FAILING_TIME (10 * SECOND)
/* A figure that has left the statistics counts as 0 for this long, since it may be in the trough of
 * a sawtooth. */
#define ABSENT_TIME (3600 * SECOND)
/* In a crowded trend, the series that have stood still for this long make room. */
#define CROWDED_TIME (60 * SECOND)
#define HORIZON_SECONDS (30 * 86400.0)

enum {
	/* These limit the started series. Holdings leave room for each new owner's total. */
	MAX_STARTED = 49152,
	CROWDED = 32768,
	MAX_GROWERS = 8,
	CANCELLED_PART = 8, /* Of rates that cancel, a rest below one part in this many is error. */
};

enum figure_kind {
	FIGURE_CLIENT = 1,
	FIGURE_PINNED,
	FIGURE_PERSISTENT,
	FIGURE_CLIENTS_BYTES, /* of all the clients of a program */
	FIGURE_CLIENTS,	      /* their number */
	FIGURE_CACHE,
	FIGURE_FAILURES,
	FIGURE_CHANNEL,
	FIGURE_TRANSIT, /* all that is queued or lent */
	FIGURE_MAP,
	FIGURE_MAP_ENTRIES,
};

/* One number of the statistics, as it goes on over time. */
struct figure {
	uint64_t key; /* a hash of what it counts; first, for key_compare() */
	struct figure *next;
	uint64_t seen; /* the last of the trend's counts that had it */
	/* A figure of a client or a transient channel ends with that. Others may come back. */
	uint64_t client_key;
	bool is_holding;
	bool grew;	    /* of a client: at the last count */
	bool has_warmed_up; /* of a program's clients: one of them grew, and then stopped */
	struct series series;
};

/* Adds up rates, some of which may be declines. */
struct balance {
	double rises, declines;
};

/* The clients of one program. */
struct group {
	struct figure *figure; /* of their bytes; may be NULL */
	uint64_t bytes;
	uint64_t persistent_bytes, quota;
	bool explained; /* One of them grows by itself. */
};

struct cache_sum {
	uint64_t key; /* first, for key_compare() */
	Slubd__Cache *cache;
	struct balance holdings;
};

/* The state of one trend_apply(). */
struct pass {
	struct trend *trend;
	Slubd__Statistics *statistics;
	struct model *model;
	int64_t now;
	bool is_first;
	bool remembers;		  /* The count is a new one. */
	struct cache_sum *caches; /* sorted by key */
	struct group *groups;	  /* by tag */
	struct balance heap;
	double bounded; /* the part of the heap's rises that will meet another limit first */
};

static uint64_t key_of(uint64_t parent, uint64_t number, const char *name)
{
	uint64_t key = mix64(mix64(parent) + number);

	for (; *name; name++)
		key = (key ^ (unsigned char)*name) * UINT64_C(0x100000001b3); /* FNV-1a */
	return key;
}

static int key_compare(const void *left, const void *right)
{
	return COMPARE(*(const uint64_t *)left, *(const uint64_t *)right);
}

static struct figure *figure_find(const struct trend *trend, uint64_t key)
{
	struct figure **found = tfind(&key, &trend->tree, key_compare);

	return found ? *found : NULL;
}

static struct figure *figure_new(struct trend *trend, uint64_t key, uint64_t bytes)
{
	struct figure *figure = malloc(sizeof(*figure));

	if (figure)
		*figure = (struct figure){ key, trend->figures,
					   .series = { .bytes = bytes,
						       .changed_at = trend->counted_at } };
	if (!figure || !tsearch(figure, &trend->tree, key_compare)) {
		free(figure);
		return NULL;
	}
	return trend->figures = figure;
}

static void figure_stop(struct trend *trend, struct figure *figure)
{
	trend->started -= figure->series.scales != NULL;
	series_stop(&figure->series);
}

static void figure_count(struct trend *trend, struct figure *figure, uint64_t bytes)
{
	if (bytes != figure->series.bytes && !figure->series.scales &&
	    trend->started < (figure->is_holding ? CROWDED : MAX_STARTED))
		trend->started += series_start(&figure->series);
	series_add(&figure->series, trend->counted_at, bytes);
}

/* Returns the figure, which may be NULL. It starts at its first count, and not from 0. */
static struct figure *figure_follow(struct pass *pass, uint64_t key, uint64_t bytes)
{
	struct trend *trend = pass->trend;
	struct figure *figure = figure_find(trend, key);

	if (!pass->remembers)
		return figure;
	figure = figure ?: figure_new(trend, key, bytes);
	if (figure && figure->seen != trend->counts) {
		figure->seen = trend->counts;
		figure_count(trend, figure, bytes);
	}
	return figure;
}

/* Growth that has lasted less than `least` does not count. */
static struct growth figure_growth(const struct figure *figure, int64_t least)
{
	struct growth growth = figure ? series_growth(&figure->series) : (struct growth){ 0 };

	return growth.duration >= least ? growth : (struct growth){ 0 };
}

static bool figure_may_return(const struct trend *trend, const struct figure *figure)
{
	const struct figure *client =
		figure->client_key ? figure_find(trend, figure->client_key) : NULL;

	return figure->series.scales &&
	       trend->counted_at - figure->series.changed_at < ABSENT_TIME &&
	       (!figure->client_key || (client && client->seen == trend->counts));
}

static void figures_prune(struct trend *trend)
{
	bool crowded = trend->started >= CROWDED;

	for (struct figure **link = &trend->figures, *figure; (figure = *link);) {
		if (crowded && trend->counted_at - figure->series.changed_at > CROWDED_TIME)
			figure_stop(trend, figure);
		if (figure->seen == trend->counts) {
			link = &figure->next;
		} else if (figure_may_return(trend, figure)) {
			figure_count(trend, figure, 0);
			link = &figure->next;
		} else {
			*link = figure->next;
			tdelete(figure, &trend->tree, key_compare);
			figure_stop(trend, figure);
			free(figure);
		}
	}
}

static void balance_add(struct balance *balance, double rate)
{
	if (rate > 0)
		balance->rises += rate;
	else
		balance->declines -= rate;
}

static double balance_rate(struct balance balance)
{
	double rest = balance.rises - balance.declines;
	double error = MIN(balance.rises, balance.declines) / CANCELLED_PART;

	return rest > error || rest < -error ? rest : 0;
}

static int64_t rate_round(double rate)
{
	return (int64_t)(rate + (rate < 0 ? -0.5 : 0.5));
}

static struct cache_sum *cache_sum_find(const struct pass *pass, const char *name)
{
	uint64_t key = key_of(FIGURE_CACHE, 0, name);

	return bsearch(&key, pass->caches, pass->statistics->n_caches, sizeof(*pass->caches),
		       key_compare);
}

/* Returns whether the cache's limit comes before the end of the heap. */
static bool cache_is_bounded(const struct pass *pass, const Slubd__Cache *cache)
{
	uint64_t left = cache->limit - MIN(cache->objects, cache->limit);

	return cache->limit &&
	       (double)left * (double)cache->stride < (double)pass->statistics->free_bytes;
}

/* Something that has bytes in several caches, and what is found out about it. */
struct subject {
	uint64_t key, client_key;
	uint64_t bytes;
	Slubd__Holding **holdings;
	size_t n_holdings;
	int64_t least_duration;
	bool pins; /* It does not own the bytes, and other readers may count them too. */

	struct figure *figure;
	struct growth growth;
	const char *cache; /* in which it grows fastest, or "" */
};

/* The total may be too noisy to show a leak in one cache, and a leak may be spread too thinly to
 * show in any. So both are judged, and the one that has grown for longer is believed. */
static void subject_judge(struct pass *pass, struct subject *subject)
{
	struct growth fastest = { 0 };
	struct balance parts = { 0 };

	subject->cache = "";
	for (size_t at = 0; at < subject->n_holdings; at++) {
		Slubd__Holding *holding = subject->holdings[at];
		struct figure *figure = figure_follow(pass, key_of(subject->key, 0, holding->cache),
						      holding->bytes);
		struct growth growth = figure_growth(figure, subject->least_duration);

		if (figure) {
			figure->client_key = subject->client_key;
			figure->is_holding = true;
		}
		holding->growth = rate_round(growth.rate);
		if (!holding->growth)
			continue;

		struct cache_sum *sum = cache_sum_find(pass, holding->cache);

		balance_add(&parts, growth.rate);
		if (sum && !subject->pins)
			balance_add(&sum->holdings, growth.rate);
		if (growth.rate > fastest.rate) {
			fastest = growth;
			subject->cache = holding->cache;
		}
	}
	subject->figure = figure_follow(pass, subject->key, subject->bytes);
	if (subject->figure)
		subject->figure->client_key = subject->client_key;
	subject->growth = figure_growth(subject->figure, subject->least_duration);
	if (subject->growth.rate == 0 || subject->growth.duration < fastest.duration)
		subject->growth = (struct growth){ balance_rate(parts), fastest.duration };
}

#define GROWER(...) LOCAL_MESSAGE(Slubd__Grower, slubd__grower, __VA_ARGS__)

static void grower_add(struct pass *pass, Slubd__Grower *grower, struct growth growth)
{
	grower->growth = rate_round(growth.rate);
	grower->seconds = (uint64_t)(growth.duration / SECOND);
	if (grower->growth > 0)
		model_add(pass->model, pass->statistics->trend, growers,
			  model_copy(pass->model, grower, sizeof(*grower)));
}

/* Counts an owner's growth towards the heap's. Its quota, if any, has `charged` bytes in use. */
static void owner_add(struct pass *pass, const struct subject *owner, uint64_t quota,
		      uint64_t charged)
{
	balance_add(&pass->heap, owner->growth.rate);
	if (owner->growth.rate <= 0)
		return;

	const struct cache_sum *sum = cache_sum_find(pass, owner->cache);

	if ((quota && quota < charged + pass->statistics->free_bytes) ||
	    (sum && cache_is_bounded(pass, sum->cache)))
		pass->bounded += owner->growth.rate;
}

static struct group *group_of(const struct pass *pass, uint32_t tag)
{
	return &pass->groups[MIN(tag, (uint32_t)SHM_MAX_PROGRAMS)];
}

static uint64_t program_key(enum figure_kind kind, const Slubd__Program *program)
{
	return key_of(kind, (uint64_t)program->uid << 32 | program->program, program->command);
}

static void groups_count(struct pass *pass)
{
	const Slubd__Statistics *statistics = pass->statistics;

	for (size_t at = 0; at < statistics->n_clients; at++)
		group_of(pass, statistics->clients[at]->program)->bytes +=
			statistics->clients[at]->bytes;
	for (size_t at = 0; at < statistics->n_programs; at++) {
		const Slubd__Program *program = statistics->programs[at];
		struct group *group = group_of(pass, program->program);

		group->persistent_bytes = program->bytes;
		group->figure = figure_follow(pass, program_key(FIGURE_CLIENTS_BYTES, program),
					      group->bytes);
	}
}

/* Once a client has grown and stopped, the other clients of its program get time to do the same. */
static void client_judge(struct pass *pass, Slubd__Client *client)
{
	struct group *group = group_of(pass, client->program);
	uint64_t identity = (uint64_t)client->owner << 32 | (uint32_t)client->pid;
	uint64_t key = key_of(FIGURE_CLIENT, identity, "");
	struct subject owner = { .key = key,
				 .client_key = key,
				 .bytes = client->bytes,
				 .holdings = client->caches,
				 .n_holdings = client->n_caches };

	if (group->figure && group->figure->has_warmed_up)
		owner.least_duration = WARM_UP_TIME;
	subject_judge(pass, &owner);
	client->growth = rate_round(owner.growth.rate);
	group->explained |= client->growth > 0;
	if (owner.figure && group->figure) {
		group->figure->has_warmed_up |= owner.figure->grew && client->growth <= 0;
		owner.figure->grew = client->growth > 0;
	}
	group->quota = client->quota;
	owner_add(pass, &owner, client->quota, client->bytes + group->persistent_bytes);
	grower_add(pass,
		   GROWER(.kind = "client", .id = client->owner, .pid = client->pid,
			  .name = client->command, .cache = (char *)owner.cache,
			  .bytes = client->bytes),
		   owner.growth);
}

/* Returns whether the client pins more and more. */
static bool reader_judge(struct pass *pass, Slubd__Client *client)
{
	uint64_t identity = (uint64_t)client->owner << 32 | (uint32_t)client->pid;
	struct subject reader = { .key = key_of(FIGURE_PINNED, identity, ""),
				  .client_key = key_of(FIGURE_CLIENT, identity, ""),
				  .bytes = client->pinned_bytes,
				  .holdings = client->pinned,
				  .n_holdings = client->n_pinned,
				  .pins = true };

	if (client->pinned_bytes)
		subject_judge(pass, &reader);
	client->pinned_growth = rate_round(reader.growth.rate);
	grower_add(pass,
		   GROWER(.kind = "reader", .id = client->owner, .pid = client->pid,
			  .name = client->command, .cache = (char *)reader.cache,
			  .bytes = client->pinned_bytes),
		   reader.growth);
	return client->pinned_growth > 0;
}

/* A program leaks persistent objects, or it leaks processes, of which none grows by itself. */
static void program_judge(struct pass *pass, Slubd__Program *program)
{
	const struct group *group = group_of(pass, program->program);
	struct subject owner = { .key = program_key(FIGURE_PERSISTENT, program),
				 .bytes = program->bytes,
				 .holdings = program->caches,
				 .n_holdings = program->n_caches };
	struct growth number = figure_growth(
		figure_follow(pass, program_key(FIGURE_CLIENTS, program), program->clients), 0);
	struct growth together = figure_growth(group->figure, 0);

	subject_judge(pass, &owner);
	program->growth = rate_round(owner.growth.rate);
	owner_add(pass, &owner, group->quota, program->bytes);
	grower_add(pass,
		   GROWER(.kind = "persistent", .id = program->program, .name = program->command,
			  .cache = (char *)owner.cache, .bytes = program->bytes),
		   owner.growth);
	if (group->explained || number.rate <= 0)
		return;
	balance_add(&pass->heap, MAX(together.rate, 0));
	grower_add(pass,
		   GROWER(.kind = "clients", .id = program->program, .name = program->command,
			  .cache = "", .bytes = group->bytes),
		   together);
}

/* Returns whether the channel will be full before the heap is. */
static bool channel_is_bounded(const struct pass *pass, const Slubd__Channel *channel)
{
	return (double)channel->memory * (double)(channel->capacity - channel->depth) <
	       (double)pass->statistics->free_bytes * (double)channel->depth;
}

/* Inboxes share their names, so a transient channel is known by its id. Its figure ends with it. */
static const struct figure *channel_follow(struct pass *pass, const Slubd__Channel *channel)
{
	uint64_t key = key_of(FIGURE_CHANNEL, channel->transient ? channel->id : 0, channel->name);

	if (!channel->memory && !channel->transient)
		return NULL;

	struct figure *figure = figure_follow(pass, key, channel->memory);

	if (figure && channel->transient)
		figure->client_key = key;
	return channel->memory ? figure : NULL;
}

/* Channels and readers share broadcast objects, so the heap's growth takes them from one sum. */
static void transit_judge(struct pass *pass)
{
	const Slubd__Statistics *statistics = pass->statistics;
	uint64_t bytes = statistics->queued_bytes + statistics->lent_bytes;
	double rate = figure_growth(figure_follow(pass, FIGURE_TRANSIT, bytes), 0).rate;
	bool bounded = false, unbounded = false;

	for (size_t at = 0; at < statistics->n_clients; at++)
		unbounded |= reader_judge(pass, statistics->clients[at]);
	for (size_t at = 0; at < statistics->n_channels; at++) {
		const Slubd__Channel *channel = statistics->channels[at];
		struct growth growth = figure_growth(channel_follow(pass, channel), 0);

		if (growth.rate > 0)
			*(channel_is_bounded(pass, channel) ? &bounded : &unbounded) = true;
		grower_add(pass,
			   GROWER(.kind = "channel", .name = channel->name, .cache = "",
				  .bytes = channel->memory),
			   growth);
	}
	balance_add(&pass->heap, rate);
	if (rate > 0 && bounded && !unbounded)
		pass->bounded += rate;
}

/* Returns whether the map will be full before the heap is. Its capacity stops only the growth that
 * comes from new keys, since the values of the same keys can grow for ever. The bytes of a map that
 * has just reached its capacity get time to settle. */
static bool map_is_bounded(const struct pass *pass, const Slubd__Map *map,
			   const struct figure *entries)
{
	uint64_t room = pass->statistics->free_bytes;

	if (map->max_bytes && map->max_bytes - MIN(map->bytes, map->max_bytes) <= room)
		return true;

	double rate = figure_growth(entries, 0).rate;

	if (map->entries >= map->capacity)
		return rate > 0 ||
		       (entries && pass->now - entries->series.changed_at < WARM_UP_TIME);
	return (double)map->growth * (double)(map->capacity - map->entries) < (double)room * rate;
}

static void map_judge(struct pass *pass, Slubd__Map *map)
{
	if (!map->bytes)
		return;

	/* Clients write these figures, and a wild one must not overflow a rate. */
	uint64_t bytes = MIN(map->bytes, pass->statistics->total_bytes);
	const struct figure *entries = figure_follow(pass, key_of(FIGURE_MAP_ENTRIES, 0, map->name),
						     MIN(map->entries, map->capacity));
	struct growth growth =
		figure_growth(figure_follow(pass, key_of(FIGURE_MAP, 0, map->name), bytes), 0);

	map->growth = rate_round(growth.rate);
	balance_add(&pass->heap, growth.rate);
	if (growth.rate > 0 && map_is_bounded(pass, map, entries))
		pass->bounded += growth.rate;
	grower_add(pass, GROWER(.kind = "map", .name = map->name, .cache = "", .bytes = bytes),
		   growth);
}

/* Failures are counted as they happen, so they are compared at every pass. Those that the first
 * pass finds may be from before the daemon's start. */
static bool cache_is_failing(struct pass *pass, const Slubd__Cache *cache)
{
	struct trend *trend = pass->trend;
	uint64_t key = key_of(FIGURE_FAILURES, cache->serial, cache->name);

	if (!cache->failures)
		return false;

	struct figure *figure = figure_find(trend, key);

	if (!figure && (figure = figure_new(trend, key, pass->is_first ? cache->failures : 0)))
		figure->series.changed_at = pass->now - FAILING_TIME;
	if (!figure)
		return false;
	figure->seen = trend->counts;
	series_add(&figure->series, pass->now, cache->failures);
	return pass->now - figure->series.changed_at < FAILING_TIME;
}

static void cache_judge(struct pass *pass, const struct cache_sum *sum)
{
	Slubd__Cache *cache = sum->cache;
	struct figure *figure =
		cache->active_bytes ? figure_follow(pass, sum->key, cache->active_bytes) : NULL;
	bool explained = sum->holdings.rises > 0 || sum->holdings.declines > 0;

	cache->growth =
		rate_round(explained ? balance_rate(sum->holdings) : figure_growth(figure, 0).rate);
	cache->failing = cache_is_failing(pass, cache);
}

static int grower_compare(const void *left, const void *right)
{
	const Slubd__Grower *one = *(Slubd__Grower *const *)left;
	const Slubd__Grower *other = *(Slubd__Grower *const *)right;

	return COMPARE(other->growth, one->growth)
		       ?: COMPARE(other->bytes, one->bytes) ?: COMPARE(one->id, other->id);
}

/* The fastest grower can also use what is free in the slabs of its cache. */
static void heap_judge(struct pass *pass)
{
	Slubd__Trend *result = pass->statistics->trend;
	struct balance filling = { pass->heap.rises - pass->bounded, pass->heap.declines };
	double room = (double)pass->statistics->free_bytes, rate = balance_rate(filling);

	model_sort(result, growers, grower_compare);
	result->grower_count = (uint32_t)result->n_growers;
	result->n_growers = MIN(result->n_growers, MAX_GROWERS);
	result->growth = rate_round(balance_rate(pass->heap));
	result->measuring = !result->n_growers &&
			    pass->trend->counted_at - pass->trend->first_at < MEASURING_TIME;

	const struct cache_sum *sum =
		result->n_growers ? cache_sum_find(pass, result->growers[0]->cache) : NULL;

	if (sum)
		room += (double)(sum->cache->slab_bytes - sum->cache->active_bytes);
	if (rate >= 1 && room < rate * HORIZON_SECONDS)
		result->full_in_seconds = (uint64_t)(room / rate) + 1;
}

void trend_apply(struct trend *trend, Slubd__Statistics *statistics, int64_t now,
		 struct model *model)
{
	int64_t counted_at = now - (int64_t)statistics->age_ms * MILLISECOND;
	struct pass pass = {
		trend,
		statistics,
		model,
		now,
		.is_first = !trend->counts,
		.remembers = !trend->counts || counted_at - trend->counted_at >= TREND_PERIOD,
		.caches = model_copy(model, NULL, statistics->n_caches * sizeof(*pass.caches)),
		.groups = model_copy(model, NULL, (SHM_MAX_PROGRAMS + 1) * sizeof(*pass.groups)),
	};

	statistics->trend = MESSAGE(model, Trend, trend, .growth = 0);
	if (model->starved)
		return;
	if (pass.remembers) {
		trend->first_at = trend->counts++ ? trend->first_at : counted_at;
		trend->counted_at = counted_at;
	}
	for (size_t at = 0; at < statistics->n_caches; at++)
		pass.caches[at] = (struct cache_sum){
			key_of(FIGURE_CACHE, 0, statistics->caches[at]->name),
			.cache = statistics->caches[at],
		};
	qsort(pass.caches, statistics->n_caches, sizeof(*pass.caches), key_compare);
	groups_count(&pass);
	for (size_t at = 0; at < statistics->n_clients; at++)
		client_judge(&pass, statistics->clients[at]);
	for (size_t at = 0; at < statistics->n_programs; at++)
		program_judge(&pass, statistics->programs[at]);
	transit_judge(&pass);
	for (size_t at = 0; at < statistics->n_maps; at++)
		map_judge(&pass, statistics->maps[at]);
	for (size_t at = 0; at < statistics->n_caches; at++)
		cache_judge(&pass, &pass.caches[at]);
	if (pass.remembers)
		figures_prune(trend);
	if (!model->starved)
		heap_judge(&pass);
}

static void figure_free(void *figure)
{
	series_stop(&((struct figure *)figure)->series);
	free(figure);
}

void trend_deinit(struct trend *trend)
{
	tdestroy(trend->tree, figure_free);
	*trend = (struct trend){ 0 };
}

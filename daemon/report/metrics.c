/* The report for Prometheus, in its text format. */
#include "daemon/report/report.h"
#include "daemon/util/log.h"
#include "proto/report-text.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

enum {
	MAX_CACHES = 256,
	MAX_CHANNELS = 256,
	MAX_MAPS = 256,
	MAX_OWNERS = 100,
};

/* What the metrics are written from. */
struct sample {
	const Slubd__Statistics *statistics;
	struct fault_totals faults;
	uint64_t refusals, redeliveries;
	/* These have series of their own. */
	Slubd__Channel *channels[MAX_CHANNELS];
	size_t channel_count;
};

/* A metric whose name ends in _total is a counter. A list of metrics ends with an empty one. */
struct metric {
	const char *name;
	const char *field;
	const char *help;
};

static const struct metric heap_metrics[] = {
	{ "heap_size_bytes", "total_bytes", "The limit on the bytes for objects." },
	{ "heap_free_bytes", "free_bytes", "Bytes in no slab." },
	{ "heap_active_bytes", "active_bytes", "Bytes in objects that have an owner." },
	{ "heap_max_bytes", "max_bytes", "How far the limit can be raised." },
	{ "persistent_bytes", "persistent_bytes", "Bytes in objects that outlive every process." },
	{ "persistent_objects", "persistent_objects", "Objects that outlive every process." },
	{ "queued_bytes", "queued_bytes", "Bytes in objects that are queued in one channel." },
	{ "queued_objects", "queued_objects", "Objects that are queued in one channel." },
	{ "lent_bytes", "lent_bytes", "Bytes in objects that are broadcast, or freed but held." },
	{ "lent_objects", "lent_objects", "Objects that are broadcast, or freed but held." },
	{ "in_maps_bytes", "map_bytes", "Bytes in the entries and values of all maps." },
	{ "in_maps_objects", "map_objects", "Objects that are entries or values in maps." },
	{ "cpu_list_bytes", "cpu_bytes", "Bytes in free objects on CPU lists." },
	{ "metadata_bytes", "metadata_bytes", "Bytes backed in the control file and the ledger." },
	{ "unreachable_cpus", "unreachable_cpus", "CPUs whose lists could not be emptied." },
	{ 0 },
};

static const struct metric node_metrics[] = {
	{ "node_size_bytes", "total_bytes", "The node's share of the heap." },
	{ "node_free_bytes", "free_bytes", "Bytes in no slab." },
	{ "node_active_bytes", "active_bytes", "Bytes in objects that have an owner." },
	{ "node_backed_bytes", "backed_bytes", "Bytes held from the kernel." },
	{ "node_huge_bytes", "huge_bytes", "Bytes held from the kernel in huge pages." },
	{ "node_page_size_bytes", "page_size", "The size of the pages that back the node." },
	{ "node_hugetlb_fallback", "lacks_hugetlb",
	  "1 if huge pages were wanted and others serve." },
	{ 0 },
};

static const struct metric cache_metrics[] = {
	{ "cache_objects", "objects", "Objects in the cache's slabs, used or free." },
	{ "cache_active_objects", "active_objects", "Objects that have an owner." },
	{ "cache_cpu_objects", "cpu_objects", "Free objects on CPU lists." },
	{ "cache_limit_objects", "limit", "The limit on the cache's objects, or 0." },
	{ "cache_active_bytes", "active_bytes", "Bytes in objects that have an owner." },
	{ "cache_slab_bytes", "slab_bytes", "Bytes in the cache's slabs." },
	{ "cache_waste_bytes", "waste_bytes", "Bytes in slabs that no object can use." },
	{ "cache_refills_total", "refills", "Refills of a CPU list." },
	{ "cache_flushes_total", "flushes", "Flushes of a CPU list." },
	{ "cache_growths_total", "growths", "Slabs granted." },
	{ "cache_releases_total", "releases", "Slabs retired." },
	{ "cache_failures_total", "failures", "Allocations refused." },
	{ "cache_remote_frees_total", "remote_frees", "Frees on a CPU of another node." },
	{ 0 },
};

static const struct metric client_metrics[] = {
	{ "client_bytes", "bytes", "Bytes that the process owns." },
	{ "client_objects", "objects", "Objects that the process owns." },
	{ "client_holds", "holds", "Objects that the process holds or has from a broadcast." },
	{ "client_held_bytes", "held_bytes", "Bytes in objects that the process holds." },
	{ "client_pinned_bytes", "pinned_bytes", "Held bytes that are freed or broadcast." },
	{ "client_claims", "claims", "Messages that the process has claimed." },
	{ "client_quota_bytes", "quota", "The process's quota, or 0." },
	{ "client_over_quota", "over_quota", "1 if the process has reached its quota." },
	{ 0 },
};

static const struct metric program_metrics[] = {
	{ "program_bytes", "bytes", "Bytes in persistent objects that the program made." },
	{ "program_objects", "objects", "Persistent objects that the program made." },
	{ 0 },
};

static const struct metric channel_metrics[] = {
	{ "channel_capacity_objects", "capacity", "Objects that the channel can queue." },
	{ "channel_depth_objects", "depth", "Objects that are queued, with the claimed ones." },
	{ "channel_length_bytes", "bytes", "The sum of the lengths of the queued objects." },
	{ "channel_memory_bytes", "memory", "Bytes that the queued objects take in their slabs." },
	{ "channel_sent_total", "sent", "Objects sent." },
	{ "channel_clients", "clients", "Clients that have the channel open." },
	{ "channel_shut_down", "ended", "1 if the stream has been ended." },
	{ 0 },
};

static const struct metric claim_metrics[] = {
	{ "channel_claimed_objects", "claimed", "Queued objects that a worker has claimed." },
	{ "channel_claimers", "claimer_count", "Clients that have claims in the channel." },
	{ "channel_redeliveries_total", "redeliveries", "Claims of an object that had come back." },
	{ "channel_highest_attempts", "highest_attempts", "The most claims of one queued object." },
	{ 0 },
};

static const struct metric map_metrics[] = {
	{ "map_entries", "entries", "Keys that the map has." },
	{ "map_capacity_entries", "capacity", "Keys that the map can have." },
	{ "map_bytes", "bytes", "Bytes that the map's entries and values take in the heap." },
	{ "map_limit_bytes", "max_bytes", "The limit on the map's bytes, or 0." },
	{ "map_evicts", "evicts", "1 if the map makes room by eviction." },
	{ "map_hits_total", "hits", "Lookups that found their key." },
	{ "map_misses_total", "misses", "Lookups that did not find their key." },
	{ "map_evictions_total", "evictions", "Entries dropped to make room." },
	{ "map_expiries_total", "expiries", "Entries dropped because their time was over." },
	{ 0 },
};

static void family_begin(FILE *out, const char *name, const char *help)
{
	const char *suffix = strrchr(name, '_');

	fprintf(out, "# HELP slubd_%s %s\n# TYPE slubd_%s %s\n", name, help, name,
		suffix && strcmp(suffix, "_total") == 0 ? "counter" : "gauge");
}

static void single_write(FILE *out, const char *name, const char *help, uint64_t value)
{
	family_begin(out, name, help);
	fprintf(out, "slubd_%s %" PRIu64 "\n", name, value);
}

static void label_write(FILE *out, const char *name, const char *value)
{
	fprintf(out, "%s=", name);
	quoted_write(out, value);
}

static void node_label(FILE *out, const void *row)
{
	fprintf(out, "node=\"%u\"", ((const Slubd__Node *)row)->node);
}

static void cache_label(FILE *out, const void *row)
{
	label_write(out, "cache", ((const Slubd__Cache *)row)->name);
}

static void client_label(FILE *out, const void *row)
{
	const Slubd__Client *client = row;

	fprintf(out, "owner=\"%u\",pid=\"%d\"", client->owner, client->pid);
	label_write(out, ",command", client->command);
	label_write(out, ",account", client->account);
}

static void program_label(FILE *out, const void *row)
{
	const Slubd__Program *program = row;

	fprintf(out, "program=\"%u\"", program->program);
	label_write(out, ",command", program->command);
	label_write(out, ",account", program->account);
}

static void channel_label(FILE *out, const void *row)
{
	label_write(out, "channel", ((const Slubd__Channel *)row)->name);
}

static void map_label(FILE *out, const void *row)
{
	label_write(out, "map", ((const Slubd__Map *)row)->name);
}

/* `rows` is a repeated message field. */
static void families_write(FILE *out, const struct metric *metrics, const void *rows, size_t count,
			   void (*label)(FILE *out, const void *row))
{
	for (const struct metric *metric = metrics; metric->name; metric++) {
		family_begin(out, metric->name, metric->help);
		for (size_t at = 0; at < count; at++) {
			const ProtobufCMessage *row = ((void *const *)rows)[at];

			fprintf(out, "slubd_%s{", metric->name);
			label(out, row);
			fprintf(out, "} %" PRIu64 "\n", message_number(row, metric->field));
		}
	}
}

static void running_sum_add(struct running_sum *sum, uint32_t index, uint32_t serial,
			    uint64_t count)
{
	uint64_t seen = sum->slots[index].serial == serial ? sum->slots[index].seen : 0;

	sum->total += count - MIN(seen, count);
	sum->slots[index].serial = serial;
	sum->slots[index].seen = count;
}

static int cache_compare(const void *left, const void *right)
{
	const Slubd__Cache *one = *(Slubd__Cache *const *)left;
	const Slubd__Cache *other = *(Slubd__Cache *const *)right;

	return COMPARE(other->slab_bytes, one->slab_bytes) ?: COMPARE(one->index, other->index);
}

/* A reader that pins much must have its series, though it may own nothing. */
static int client_compare(const void *left, const void *right)
{
	const Slubd__Client *one = *(Slubd__Client *const *)left;
	const Slubd__Client *other = *(Slubd__Client *const *)right;

	return COMPARE(other->bytes + other->pinned_bytes, one->bytes + one->pinned_bytes)
		       ?: COMPARE(one->owner, other->owner);
}

static uint64_t caches_sum(const Slubd__Statistics *statistics, const char *field)
{
	uint64_t sum = 0;

	for (size_t at = 0; at < statistics->n_caches; at++)
		sum += message_number(&statistics->caches[at]->base, field);
	return sum;
}

static void heap_write(FILE *out, const Slubd__Statistics *statistics, uint64_t refusals)
{
	family_begin(out, "build_info", "The daemon's version, as a label.");
	fputs("slubd_build_info{version=\"" SLUBD_VERSION "\"} 1\n", out);
	for (const struct metric *metric = heap_metrics; metric->name; metric++)
		single_write(out, metric->name, metric->help,
			     message_number(&statistics->base, metric->field));
	family_begin(out, "count_age_seconds", "The age of the count of objects.");
	fprintf(out, "slubd_count_age_seconds %" PRIu64 ".%03" PRIu64 "\n",
		statistics->age_ms / 1000, statistics->age_ms % 1000);
	single_write(out, "caches", "Caches, the general ones among them.", statistics->n_caches);
	single_write(out, "aliases", "Merged caches.", caches_sum(statistics, "aliases"));
	single_write(out, "reserved_objects", "Objects that the caches' reserves promise.",
		     caches_sum(statistics, "reserve"));
	single_write(out, "quarantined_objects", "DMA objects whose owner died a short while ago.",
		     caches_sum(statistics, "quarantined_objects"));
	single_write(out, "unlocked_slabs", "DMA slabs that are not locked in memory.",
		     caches_sum(statistics, "unlocked_slabs"));
	single_write(out, "clients", "Connected processes.", statistics->n_clients);
	single_write(out, "programs", "Programs with clients or persistent objects.",
		     statistics->n_programs);
	single_write(out, "log_dropped_lines_total", "Lines that the log did not take.",
		     log_dropped());
	single_write(out, "allocation_failures_total", "Allocations refused, in all caches.",
		     refusals);
}

static void faults_write(FILE *out, const struct fault_totals *totals)
{
	family_begin(out, "faults_total", "Faults that debugging has found.");
	for (enum shm_fault_kind kind = FAULT_OVERFLOW; kind < FAULT_KINDS; kind++)
		if (kind != FAULT_END_AFTER_FAILURE)
			fprintf(out, "slubd_faults_total{kind=\"%s\"} %" PRIu64 "\n",
				fault_kind_name(kind), totals->of_kind[kind]);
	single_write(out, "faults_lost_total", "Faults that came faster than they were taken in.",
		     totals->lost);
	single_write(out, "suspects_total", "Abrupt ends of a client after an injected failure.",
		     totals->of_kind[FAULT_END_AFTER_FAILURE]);
}

static void claims_write(FILE *out, const struct sample *sample)
{
	for (const struct metric *metric = claim_metrics; metric->name; metric++) {
		family_begin(out, metric->name, metric->help);
		for (size_t at = 0; at < sample->channel_count; at++) {
			const Slubd__Channel *channel = sample->channels[at];

			if (!channel->claims_fields)
				continue;
			fprintf(out, "slubd_%s{", metric->name);
			channel_label(out, channel);
			fprintf(out, "} %" PRIu64 "\n",
				message_number(&channel->claims_fields->base, metric->field));
		}
	}
	single_write(out, "redeliveries_total",
		     "Claims of an object that had come back, in all channels.",
		     sample->redeliveries);
}

/* The figures of all inboxes, or of all named transient channels. */
struct transients {
	uint64_t count, depth, memory, claimed, highest_attempts, full_ms;
};

static void transient_write(FILE *out, const char *name, const char *help, uint64_t of_named,
			    uint64_t of_inboxes)
{
	family_begin(out, name, help);
	fprintf(out, "slubd_%s{kind=\"inbox\"} %" PRIu64 "\nslubd_%s{kind=\"named\"} %" PRIu64 "\n",
		name, of_inboxes, name, of_named);
}

static void transients_write(FILE *out, const Slubd__Statistics *statistics)
{
	struct transients named = { 0 }, inboxes = { 0 };

	for (size_t at = 0; at < statistics->n_channels; at++) {
		const Slubd__Channel *channel = statistics->channels[at];
		const Slubd__Claims *claims = channel->claims_fields;
		struct transients *sum = channel->inbox ? &inboxes : &named;

		if (!channel->transient || channel_is_destroyed(channel))
			continue;
		sum->count++;
		sum->depth += channel->depth;
		sum->memory += channel->memory;
		sum->full_ms = MAX(sum->full_ms, channel->full_ms);
		if (!claims)
			continue;
		sum->claimed += claims->claimed;
		sum->highest_attempts = MAX(sum->highest_attempts, claims->highest_attempts);
	}
	transient_write(out, "transient_channels", "Channels that end with their users.",
			named.count, inboxes.count);
	transient_write(out, "transient_depth_objects", "Objects that those have queued.",
			named.depth, inboxes.depth);
	transient_write(out, "transient_memory_bytes", "Bytes that the queued objects take.",
			named.memory, inboxes.memory);
	transient_write(out, "transient_claimed_objects",
			"Queued objects that a worker has claimed.", named.claimed,
			inboxes.claimed);
	transient_write(out, "transient_highest_attempts", "The most claims of one queued object.",
			named.highest_attempts, inboxes.highest_attempts);
	transient_write(out, "transient_full_seconds", "The longest that one has been full for.",
			named.full_ms / 1000, inboxes.full_ms / 1000);
}

static void channels_write(FILE *out, const struct sample *sample)
{
	const Slubd__Statistics *statistics = sample->statistics;
	size_t count = 0;

	for (size_t at = 0; at < statistics->n_channels; at++)
		count += !channel_is_destroyed(statistics->channels[at]);
	single_write(out, "channels", "Channels that have not been destroyed.", count);
	families_write(out, channel_metrics, sample->channels, sample->channel_count,
		       channel_label);
	claims_write(out, sample);
	transients_write(out, statistics);
}

/* A destroyed channel has no series, since a new one may have its name. Nor has a transient one,
 * whose name may be random, or for an inbox that of another channel. */
static void channels_choose(struct sample *sample, struct running_sum *redeliveries)
{
	for (size_t at = 0; at < sample->statistics->n_channels; at++) {
		Slubd__Channel *channel = sample->statistics->channels[at];

		if (channel->claims_fields)
			running_sum_add(redeliveries, channel->index, channel->serial,
					channel->claims_fields->redeliveries);
		if (!channel->transient && !channel_is_destroyed(channel) &&
		    sample->channel_count < MAX_CHANNELS)
			sample->channels[sample->channel_count++] = channel;
	}
	sample->redeliveries = redeliveries->total;
}

static int metrics_gather(struct report *report, struct failure *failure)
{
	struct sample sample = { .faults = heap_collect_faults(report->heap) };

	report->state = model_copy(&report->model, &sample, sizeof(sample));
	return report->state ? 0 : fail_report_memory(failure);
}

static void metrics_finish(struct report *report)
{
	Slubd__Statistics *statistics = &report->census->statistics;
	struct sample *sample = report->state;

	model_sort(statistics, caches, cache_compare);
	model_sort(statistics, clients, client_compare);
	sample->statistics = statistics;
	for (size_t at = 0; at < statistics->n_caches; at++) {
		const Slubd__Cache *cache = statistics->caches[at];

		running_sum_add(&report->sources->refusals, cache->index, cache->serial,
				cache->failures);
	}
	sample->refusals = report->sources->refusals.total;
	channels_choose(sample, &report->sources->redeliveries);
	report->message = sample;
}

static void metrics_write_text(FILE *out, const void *message)
{
	const struct sample *sample = message;
	const Slubd__Statistics *statistics = sample->statistics;

	heap_write(out, statistics, sample->refusals);
	faults_write(out, &sample->faults);
	families_write(out, node_metrics, statistics->nodes, statistics->n_nodes, node_label);
	families_write(out, cache_metrics, statistics->caches,
		       MIN(statistics->n_caches, MAX_CACHES), cache_label);
	families_write(out, client_metrics, statistics->clients,
		       MIN(statistics->n_clients, MAX_OWNERS), client_label);
	families_write(out, program_metrics, statistics->programs,
		       MIN(statistics->n_programs, MAX_OWNERS), program_label);
	channels_write(out, sample);
	single_write(out, "maps", "Maps that have not been destroyed.", statistics->n_maps);
	families_write(out, map_metrics, statistics->maps, MIN(statistics->n_maps, MAX_MAPS),
		       map_label);
}

const struct report_kind report_metrics = {
	.path = "metrics",
	.media_type = "text/plain; version=0.0.4; charset=utf-8",
	.census = CENSUS_OF_FRESH_COUNT,
	.names_accounts = true,
	.gather = metrics_gather,
	.finish = metrics_finish,
	.write_text = metrics_write_text,
};

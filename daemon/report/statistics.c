/* The reports on the whole heap, which are all views of one census: meminfo and buddyinfo in
 * Linux's formats, clients, channels, maps, aliases, and statistics. */
#include "daemon/report/report.h"
#include "proto/report-text.h"
#include "shm/rseq.h"

#include <inttypes.h>
#include <string.h>

static void figure_write(FILE *out, const char *prefix, const char *label, uint64_t value,
			 const char *unit)
{
	fprintf(out, "%s%-16s %11" PRIu64 "%s\n", prefix, label, value, unit);
}

static void kilobytes_write(FILE *out, const char *prefix, const char *label, uint64_t bytes)
{
	figure_write(out, prefix, label, bytes / KIB, " kB");
}

/* `memory` is the Statistics or a Node. */
#define memory_write(out, prefix, memory)                                   \
	(kilobytes_write(out, prefix, "HeapTotal:", (memory)->total_bytes), \
	 kilobytes_write(out, prefix, "HeapFree:", (memory)->free_bytes),   \
	 kilobytes_write(out, prefix, "Slab:", (memory)->slab_bytes),       \
	 kilobytes_write(out, prefix, "Active:", (memory)->active_bytes),   \
	 kilobytes_write(out, prefix, "Backed:", (memory)->backed_bytes),   \
	 kilobytes_write(out, prefix, "HugePages:", (memory)->huge_bytes))

static void meminfo_write_text(FILE *out, const void *message)
{
	const Slubd__Statistics *statistics = message;

	memory_write(out, "", statistics);
	kilobytes_write(out, "", "Persistent:", statistics->persistent_bytes);
	kilobytes_write(out, "", "Queued:", statistics->queued_bytes);
	kilobytes_write(out, "", "Lent:", statistics->lent_bytes);
	kilobytes_write(out, "", "Maps:", statistics->map_bytes);
	kilobytes_write(out, "", "CpuLists:", statistics->cpu_bytes);
	kilobytes_write(out, "", "Metadata:", statistics->metadata_bytes);
	kilobytes_write(out, "", "HeapMax:", statistics->max_bytes);
	figure_write(out, "", "CountAge:", statistics->age_ms, " ms");
	figure_write(out, "", "UnreachableCpus:", statistics->unreachable_cpus, "");
	for (size_t at = 0; at < statistics->n_nodes; at++) {
		const Slubd__Node *node = statistics->nodes[at];
		char prefix[32];

		snprintf(prefix, sizeof(prefix), "Node %u ", node->node);
		memory_write(out, prefix, node);
		fprintf(out, "%s%-16s %11s\n", prefix, "PageKind:", node->page_kind);
		kilobytes_write(out, prefix, "PageSize:", node->page_size);
		figure_write(out, prefix, "HugetlbFallback:", node->lacks_hugetlb != 0, "");
	}
}

const struct report_kind report_meminfo = {
	.path = "meminfo",
	.census = CENSUS_OF_FRESH_COUNT,
	.write_text = meminfo_write_text,
	.json_fields =
		JSON_FIELDS("age_ms", "total_bytes", "free_bytes", "slab_bytes", "active_bytes",
			    "backed_bytes", "huge_bytes", "persistent_bytes", "persistent_objects",
			    "cpu_bytes", "metadata_bytes", "max_bytes", "unreachable_cpus", "nodes",
			    "heap_id", "queued_bytes", "queued_objects", "lent_bytes",
			    "lent_objects", "map_bytes", "map_objects"),
};

static void buddyinfo_finish(struct report *report)
{
	const Slubd__Statistics *statistics = &report->census->statistics;

	report->message = MESSAGE(&report->model, BuddyInfo, buddy_info, .page_size = SHM_PAGE_SIZE,
				  .n_nodes = statistics->n_nodes, .nodes = statistics->nodes);
}

static void buddyinfo_write_text(FILE *out, const void *message)
{
	const Slubd__BuddyInfo *buddyinfo = message;

	for (size_t at = 0; at < buddyinfo->n_nodes; at++) {
		const Slubd__Node *node = buddyinfo->nodes[at];

		fprintf(out, "Node %u, zone %8s ", node->node, "Normal");
		for (size_t order = 0; order < node->n_free_blocks; order++)
			fprintf(out, "%6" PRIu64 " ", node->free_blocks[order]);
		fputc('\n', out);
	}
}

const struct report_kind report_buddyinfo = {
	.path = "buddyinfo",
	.census = CENSUS_OF_FRESH_COUNT,
	.finish = buddyinfo_finish,
	.write_text = buddyinfo_write_text,
};

static void holdings_write(FILE *out, const char *label, Slubd__Holding *const *holdings,
			   size_t count)
{
	for (size_t at = 0; at < count; at++)
		fprintf(out, "%22s %-31s %10" PRIu64 " %14" PRIu64 "\n", label,
			column_of(holdings[at]->cache).text, holdings[at]->objects,
			holdings[at]->bytes);
}

static void client_write(FILE *out, const Slubd__Client *client)
{
	fprintf(out, "%10u %8d %-10s %-16s %-6s %10" PRIu64 " %14" PRIu64 " %6u", client->owner,
		client->pid, column_of(client->account).text, column_of(client->command).text,
		client->path, client->objects, client->bytes, client->holds);
	if (client->quota)
		fprintf(out, " %14" PRIu64 "%s\n", client->quota,
			client->over_quota ? " over" : "");
	else
		fprintf(out, " %14s\n", "-");
	holdings_write(out, "in", client->caches, client->n_caches);
	holdings_write(out, "holds", client->held, client->n_held);
	holdings_write(out, "pins", client->pinned, client->n_pinned);
	if (client->claims)
		fprintf(out, "%22s %-31s %10" PRIu64 " %14" PRIu64 "\n", "claims", "-",
			client->claims, client->claimed_bytes);
}

static void program_write(FILE *out, const Slubd__Program *program)
{
	fprintf(out, "%10u %8s %-10s %-15s %7u %10" PRIu64 " %14" PRIu64 "\n", program->program,
		program->clients ? "running" : "gone", column_of(program->account).text,
		column_of(program->command).text, program->clients, program->objects,
		program->bytes);
	holdings_write(out, "in", program->caches, program->n_caches);
}

static void clients_write_text(FILE *out, const void *message)
{
	const Slubd__Statistics *statistics = message;

	fprintf(out, "%10s %8s %-10s %-16s %-6s %10s %14s %6s %14s\n", "OWNER", "PID", "ACCOUNT",
		"COMMAND", "PATH", "OBJECTS", "BYTES", "HOLDS", "QUOTA");
	for (size_t at = 0; at < statistics->n_clients; at++)
		client_write(out, statistics->clients[at]);
	/* The programs without persistent objects come last, and are left out. */
	for (size_t at = 0; at < statistics->n_programs && statistics->programs[at]->objects;
	     at++) {
		if (!at)
			fprintf(out, "\n%10s %8s %-10s %-15s %7s %10s %14s\n", "PROGRAM", "STATE",
				"ACCOUNT", "COMMAND", "CLIENTS", "OBJECTS", "BYTES");
		program_write(out, statistics->programs[at]);
	}
	if (rseq_kernel_fault())
		fprintf(out, "\nClients take the direct path, since %s.\n", rseq_kernel_fault());
}

const struct report_kind report_clients = {
	.path = "clients",
	.census = CENSUS_OF_FRESH_COUNT,
	.names_accounts = true,
	.write_text = clients_write_text,
	.json_fields = JSON_FIELDS("age_ms", "clients", "programs"),
};

/* Ends a line with a client's name and numbers. */
static void process_write(FILE *out, const char *command, int32_t pid, uint32_t owner)
{
	fprintf(out, "%s, ", column_of(command).text);
	if (pid)
		fprintf(out, "PID %d, ", pid);
	fprintf(out, "owner %u\n", owner);
}

void claims_write_text(FILE *out, const Slubd__Claims *claims)
{
	fprintf(out,
		"    acknowledged: %" PRIu64 " waiting, %" PRIu64 " claimed, %" PRIu64
		" redelivered\n",
		claims->waiting, claims->claimed, claims->redeliveries);
	if (claims->highest_attempts > 1)
		fprintf(out, "    most tried: 0x%016" PRIx64 ", %u attempts\n", claims->most_tried,
			claims->highest_attempts);
	for (size_t at = 0; at < claims->n_claimers; at++) {
		const Slubd__Claimer *claimer = claims->claimers[at];

		fprintf(out, "    %" PRIu64 " claimed by ", claimer->claims);
		process_write(out, claimer->command, claimer->pid, claimer->owner);
	}
	if (claims->claimer_count > claims->n_claimers)
		fprintf(out, "    and by %zu more\n", claims->claimer_count - claims->n_claimers);
}

void transience_write_text(FILE *out, bool is_transient, bool is_inbox, const Slubd__Opener *owner)
{
	if (owner) {
		fputs("    inbox of ", out);
		process_write(out, owner->command, owner->pid, owner->owner);
	} else if (is_transient) {
		fputs(is_inbox ? "    inbox\n" : "    transient\n", out);
	}
}

static void channel_write(FILE *out, const Slubd__Channel *channel)
{
	fprintf(out,
		"%-24s %-9s %8" PRIu64 " %8" PRIu64 " %12" PRIu64 " %12" PRIu64 " %12" PRIu64
		" %7u\n",
		column_of(channel->name).text, channel->state, channel->capacity, channel->depth,
		channel->bytes, channel->memory, channel->sent, channel->clients);
	transience_write_text(out, channel->transient, channel->inbox, channel->owner);
	if (channel->inbox)
		fprintf(out, "    id 0x%016" PRIx64 "\n", channel->id);
	if (channel->claims_fields)
		claims_write_text(out, channel->claims_fields);
	for (size_t at = 0; at < channel->n_openers; at++) {
		const Slubd__Opener *opener = channel->openers[at];

		fputs("    open in ", out);
		process_write(out, opener->command, opener->pid, opener->owner);
	}
	if (channel->clients > channel->n_openers)
		fprintf(out, "    and in %zu more\n", channel->clients - channel->n_openers);
}

static void channels_write_text(FILE *out, const void *message)
{
	const Slubd__Statistics *statistics = message;

	fprintf(out, "%-24s %-9s %8s %8s %12s %12s %12s %7s\n", "CHANNEL", "STATE", "CAPACITY",
		"DEPTH", "BYTES", "MEMORY", "SENT", "CLIENTS");
	for (size_t at = 0; at < statistics->n_channels; at++)
		channel_write(out, statistics->channels[at]);
}

const struct report_kind report_channels = {
	.path = "channels",
	.census = CENSUS_OF_FRESH_COUNT,
	.write_text = channels_write_text,
	.json_fields = JSON_FIELDS("age_ms", "channels"),
};

static void map_write(FILE *out, const Slubd__Map *map)
{
	fprintf(out, "%-24s %-9s %8" PRIu64 " %8" PRIu64 " %12" PRIu64, column_of(map->name).text,
		map->evicts ? "evicts" : "refuses", map->capacity, map->entries, map->bytes);
	if (map->max_bytes)
		fprintf(out, " %12" PRIu64, map->max_bytes);
	else
		fprintf(out, " %12s", "-");
	fprintf(out, " %12" PRIu64 " %12" PRIu64 " %10" PRIu64 " %10" PRIu64 "\n", map->hits,
		map->misses, map->evictions, map->expiries);
}

static void maps_write_text(FILE *out, const void *message)
{
	const Slubd__Statistics *statistics = message;

	fprintf(out, "%-24s %-9s %8s %8s %12s %12s %12s %12s %10s %10s\n", "MAP", "WHEN_FULL",
		"CAPACITY", "ENTRIES", "BYTES", "MAX_BYTES", "HITS", "MISSES", "EVICTIONS",
		"EXPIRIES");
	for (size_t at = 0; at < statistics->n_maps; at++)
		map_write(out, statistics->maps[at]);
}

/* A map keeps its own figures, so this report needs no audit. */
const struct report_kind report_maps = {
	.path = "maps",
	.census = CENSUS_OF_LAST_COUNT,
	.write_text = maps_write_text,
	.json_fields = JSON_FIELDS("maps"),
};

static void aliases_finish(struct report *report)
{
	report->message = &report->census->aliases;
}

/* The format is that of Linux's slabinfo -a. */
static void aliases_write_text(FILE *out, const void *message)
{
	const Slubd__AliasList *list = message;

	for (size_t at = 0; at < list->n_aliases; at++) {
		const Slubd__Alias *alias = list->aliases[at];

		if (!at || strcmp(alias->cache, list->aliases[at - 1]->cache) != 0)
			fprintf(out, "%s%-12s <-", at ? "\n" : "", column_of(alias->cache).text);
		fprintf(out, " %s", column_of(alias->name).text);
	}
	if (list->n_aliases)
		fputc('\n', out);
}

const struct report_kind report_aliases = {
	.path = "aliases",
	.census = CENSUS_OF_LAST_COUNT,
	.finish = aliases_finish,
	.write_text = aliases_write_text,
	.reply = SLUBD__REPLY__BODY_ALIASES,
};

static void statistics_write_text(FILE *out, const void *statistics)
{
	meminfo_write_text(out, statistics);
	fputc('\n', out);
	slabinfo_write_text(out, statistics);
	fputc('\n', out);
	clients_write_text(out, statistics);
	fputc('\n', out);
	channels_write_text(out, statistics);
	fputc('\n', out);
	maps_write_text(out, statistics);
}

const struct report_kind report_statistics = {
	.path = "statistics",
	.census = CENSUS_OF_FRESH_COUNT,
	.names_accounts = true,
	.write_text = statistics_write_text,
	.reply = SLUBD__REPLY__BODY_STATISTICS,
};

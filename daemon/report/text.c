/* Reports as text. Where Linux has a file of the same name, its tools can read ours. */
#include "base/size.h"
#include "daemon/escape.h"
#include "daemon/report/format.h"

#include <inttypes.h>
#include <string.h>

struct column {
	char text[ESCAPED_SIZE(SHM_CACHE_NAME_SIZE)];
};

/* A name as exactly one column, for readers that split at spaces. */
static struct column column_of(const char *name, size_t size)
{
	struct column column;

	if (!escape(column.text, sizeof(column.text), name, strnlen(name, size), " "))
		return (struct column){ "-" };
	return column;
}

static const char *plural(uint64_t count)
{
	return count == 1 ? "" : "s";
}

static void slabinfo_write(FILE *out, const struct census *census)
{
	fputs("slabinfo - version: 2.1\n"
	      "# name            <active_objs> <num_objs> <objsize> <objperslab> <pagesperslab>"
	      " : tunables <limit> <batchcount> <sharedfactor>"
	      " : slabdata <active_slabs> <num_slabs> <sharedavail>\n",
	      out);
	for (size_t at = 0; at < census->cache_count; at++) {
		struct census_cache cache = report_cache(&census->caches[at]);
		uint64_t active_slabs = cache.partial_slabs + cache.full_slabs;

		fprintf(out, "%-17s %6" PRIu64 " %6" PRIu64 " %6" PRIu64 " %4u %4u",
			column_of(cache.name, sizeof(cache.name)).text, cache.active_objects,
			cache.objects, cache.stride, cache.objects_per_slab, cache.pages_per_slab);
		fprintf(out,
			" : tunables    0    0    0 : slabdata %6" PRIu64 " %6" PRIu64 "      0\n",
			active_slabs, active_slabs + cache.empty_slabs);
	}
}

static void figure_write(FILE *out, const char *prefix, const char *label, uint64_t value,
			 const char *unit)
{
	fprintf(out, "%s%-16s %11" PRIu64 "%s\n", prefix, label, value, unit);
}

static void kilobytes_write(FILE *out, const char *prefix, const char *label, uint64_t bytes)
{
	figure_write(out, prefix, label, bytes / KIB, " kB");
}

static void memory_write(FILE *out, const char *prefix, const struct census_node *node)
{
	kilobytes_write(out, prefix, "HeapTotal:", node->total_bytes);
	kilobytes_write(out, prefix, "HeapFree:", node->free_bytes);
	kilobytes_write(out, prefix, "Slab:", report_slab_bytes(node));
	kilobytes_write(out, prefix, "Active:", node->active_bytes);
	kilobytes_write(out, prefix, "Backed:", node->backed_bytes);
	kilobytes_write(out, prefix, "HugePages:", node->huge_bytes);
}

static void meminfo_write(FILE *out, const struct census *census)
{
	struct census_node total = report_total(census);

	memory_write(out, "", &total);
	kilobytes_write(out, "", "Persistent:", census->persistent_bytes);
	kilobytes_write(out, "", "CpuLists:", census->cpu_bytes);
	kilobytes_write(out, "", "Metadata:", census->metadata_bytes);
	kilobytes_write(out, "", "HeapMax:", census->max_bytes);
	figure_write(out, "", "CountAge:", census->age_ms, " ms");
	figure_write(out, "", "UnreachableCpus:", census->unreachable_cpus, "");
	for (size_t at = 0; at < census->node_count; at++) {
		const struct census_node *node = &census->nodes[at];
		char prefix[32];

		snprintf(prefix, sizeof(prefix), "Node %u ", node->node);
		memory_write(out, prefix, node);
		fprintf(out, "%s%-16s %11s\n", prefix,
			"PageKind:", page_kind_name(node->page_kind));
	}
}

static void buddyinfo_write(FILE *out, const struct census *census)
{
	for (size_t at = 0; at < census->node_count; at++) {
		const struct census_node *node = &census->nodes[at];

		fprintf(out, "Node %u, zone %8s ", node->node, "Normal");
		for (size_t order = 0; order < CENSUS_ORDERS; order++)
			fprintf(out, "%6" PRIu64 " ", node->free_blocks[order]);
		fputc('\n', out);
	}
}

static void clients_write(FILE *out, const struct census *census)
{
	fprintf(out, "%10s %8s %6s %-16s %-6s %10s %14s\n", "OWNER", "PID", "UID", "COMMAND",
		"PATH", "OBJECTS", "BYTES");
	for (size_t at = 0; at < census->client_count; at++) {
		const struct census_client *client = &census->clients[at];

		fprintf(out, "%10u %8d %6u %-16s %-6s %10" PRIu64 " %14" PRIu64 "\n", client->owner,
			client->pid, client->uid,
			column_of(client->command, sizeof(client->command)).text,
			report_path(client), client->objects, client->bytes);
	}
}

static void check_write(FILE *out, const struct findings *findings)
{
	size_t shown = 0;

	for (; shown < FINDINGS_KEPT && findings->sentences[shown]; shown++) {
		const char *sentence = findings->sentences[shown];
		char line[ESCAPED_SIZE(sizeof(struct failure))];

		escape(line, sizeof(line), sentence, strlen(sentence), "");
		fprintf(out, "%s\n", line);
	}
	if (findings->problems > shown)
		fprintf(out, "and %" PRIu64 " more\n", findings->problems - shown);
	fprintf(out, "%s: %" PRIu64 " problem%s in %" PRIu64 " slab%s with %" PRIu64 " object%s\n",
		findings->problems ? "damaged" : "ok", findings->problems,
		plural(findings->problems), findings->slabs, plural(findings->slabs),
		findings->objects, plural(findings->objects));
}

static void shrink_write(FILE *out, const struct heap_job *job)
{
	fprintf(out, "released %" PRIu64 " slab%s (%s); %s went back to the kernel\n",
		job->shrunk.slabs, plural(job->shrunk.slabs),
		size_format(job->shrunk.slab_bytes).text,
		size_format(job->shrunk.released_bytes).text);
	if (job->shrunk.unreachable_cpus)
		fprintf(out, "the lists of %u CPU%s were out of slubd's reach, and stay\n",
			job->shrunk.unreachable_cpus, plural(job->shrunk.unreachable_cpus));
}

static void resize_write(FILE *out, const struct census *census)
{
	fprintf(out, "the heap's size is %s, and can be raised to %s\n",
		size_format(report_total(census).total_bytes).text,
		size_format(census->max_bytes).text);
}

void text_write(FILE *out, const struct report *report)
{
	switch (report->kind) {
	case REPORT_SLABINFO:
		slabinfo_write(out, report->census);
		break;
	case REPORT_MEMINFO:
		meminfo_write(out, report->census);
		break;
	case REPORT_BUDDYINFO:
		buddyinfo_write(out, report->census);
		break;
	case REPORT_CLIENTS:
		clients_write(out, report->census);
		break;
	case REPORT_CHECK:
		check_write(out, &report->job->findings);
		break;
	case REPORT_SHRINK:
		shrink_write(out, report->job);
		break;
	case REPORT_RESIZE:
		resize_write(out, report->census);
		break;
	}
}

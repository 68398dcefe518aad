/* The reports on the whole heap: meminfo and buddyinfo, in Linux's formats, and statistics. */
#include "daemon/report/report.h"

#include <inttypes.h>

static void figure_write(FILE *out, const char *prefix, const char *label, uint64_t value,
			 const char *unit)
{
	fprintf(out, "%s%-16s %11" PRIu64 "%s\n", prefix, label, value, unit);
}

static void kilobytes_write(FILE *out, const char *prefix, const char *label, uint64_t bytes)
{
	figure_write(out, prefix, label, bytes / KIB, " kB");
}

/* Of the heap or of a node. */
#define memory_write(out, prefix, memory)                                   \
	(kilobytes_write(out, prefix, "HeapTotal:", (memory)->total_bytes), \
	 kilobytes_write(out, prefix, "HeapFree:", (memory)->free_bytes),   \
	 kilobytes_write(out, prefix, "Slab:", (memory)->slab_bytes),       \
	 kilobytes_write(out, prefix, "Active:", (memory)->active_bytes),   \
	 kilobytes_write(out, prefix, "Backed:", (memory)->backed_bytes),   \
	 kilobytes_write(out, prefix, "HugePages:", (memory)->huge_bytes))

void meminfo_write_text(FILE *out, const Slubd__Statistics *statistics)
{
	memory_write(out, "", statistics);
	kilobytes_write(out, "", "Persistent:", statistics->persistent_bytes);
	kilobytes_write(out, "", "Queued:", statistics->queued_bytes);
	kilobytes_write(out, "", "Lent:", statistics->lent_bytes);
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

static void meminfo_write(struct report *report, FILE *out)
{
	static const char *const fields[] = {
		"age_ms",
		"total_bytes",
		"free_bytes",
		"slab_bytes",
		"active_bytes",
		"backed_bytes",
		"huge_bytes",
		"persistent_bytes",
		"persistent_objects",
		"cpu_bytes",
		"metadata_bytes",
		"max_bytes",
		"unreachable_cpus",
		"nodes",
		"heap_id",
		"queued_bytes",
		"queued_objects",
		"lent_bytes",
		"lent_objects",
		NULL,
	};
	Slubd__Statistics statistics = model_memory(&report->model, report->census);

	statistics.heap_id = report->heap_id;
	if (report->format == REPORT_JSON)
		report_write_json(report, out, &statistics.base, fields);
	else
		meminfo_write_text(out, &statistics);
}

const struct report_kind report_meminfo = {
	.path = "meminfo",
	.formats = REPORT_TEXT_AND_JSON,
	.counts = true,
	.gather = report_gather_census,
	.write = meminfo_write,
};

static void buddyinfo_write(struct report *report, FILE *out)
{
	Slubd__Statistics statistics = model_memory(&report->model, report->census);
	Slubd__BuddyInfo buddyinfo = SLUBD__BUDDY_INFO__INIT;

	if (report->format == REPORT_JSON) {
		buddyinfo.page_size = SHM_PAGE_SIZE;
		buddyinfo.n_nodes = statistics.n_nodes;
		buddyinfo.nodes = statistics.nodes;
		report_write_json(report, out, &buddyinfo.base, NULL);
		return;
	}
	for (size_t at = 0; at < statistics.n_nodes; at++) {
		const Slubd__Node *node = statistics.nodes[at];

		fprintf(out, "Node %u, zone %8s ", node->node, "Normal");
		for (size_t order = 0; order < node->n_free_blocks; order++)
			fprintf(out, "%6" PRIu64 " ", node->free_blocks[order]);
		fputc('\n', out);
	}
}

const struct report_kind report_buddyinfo = {
	.path = "buddyinfo",
	.formats = REPORT_TEXT_AND_JSON,
	.counts = true,
	.gather = report_gather_census,
	.write = buddyinfo_write,
};

static void statistics_write(struct report *report, FILE *out)
{
	Slubd__Statistics statistics = model_memory(&report->model, report->census);
	Slubd__Reply reply = SLUBD__REPLY__INIT;

	statistics.heap_id = report->heap_id;
	model_add_caches(&report->model, report->census, &statistics);
	model_add_owners(&report->model, report->census, &statistics);
	model_add_channels(&report->model, report->census, &statistics);
	if (report->format == REPORT_PROTOBUF) {
		reply.body_case = SLUBD__REPLY__BODY_STATISTICS;
		reply.statistics = &statistics;
		report_write_reply(out, &reply);
	} else if (report->format == REPORT_JSON) {
		report_write_json(report, out, &statistics.base, NULL);
	} else {
		meminfo_write_text(out, &statistics);
		fputc('\n', out);
		slabinfo_write_text(out, &statistics);
		fputc('\n', out);
		clients_write_text(out, &statistics);
		fputc('\n', out);
		channels_write_text(out, &statistics);
	}
}

const struct report_kind report_statistics = {
	.path = "statistics",
	.formats = REPORT_TEXT_AND_JSON | REPORT_FORMAT(REPORT_PROTOBUF),
	.counts = true,
	.gather = report_gather_census,
	.write = statistics_write,
};

#include "daemon/report/report.h"

#include "daemon/report/format.h"

#include <string.h>

static const char *const names[] = {
	[REPORT_SLABINFO] = "slabinfo",
	[REPORT_MEMINFO] = "meminfo",
	[REPORT_BUDDYINFO] = "buddyinfo",
	[REPORT_CLIENTS] = "clients",
};

bool report_find(const char *name, size_t length, enum report_kind *kind)
{
	for (size_t at = 0; at < ARRAY_SIZE(names); at++) {
		if (strlen(names[at]) == length && memcmp(names[at], name, length) == 0) {
			*kind = (enum report_kind)at;
			return true;
		}
	}
	return false;
}

struct census_node report_total(const struct census *census)
{
	struct census_node total = { 0 };

	for (size_t at = 0; at < census->node_count; at++) {
		const struct census_node *node = &census->nodes[at];

		total.total_bytes += node->total_bytes;
		total.free_bytes += node->free_bytes;
		total.backed_bytes += node->backed_bytes;
		total.huge_bytes += node->huge_bytes;
		total.active_bytes += node->active_bytes;
	}
	return total;
}

struct census_cache report_cache(const struct census_cache *cache)
{
	struct census_cache shown = *cache;

	if (cache->large) {
		shown.stride = cache->objects ? cache->slab_bytes / cache->objects : SHM_PAGE_SIZE;
		shown.object_size = shown.stride;
		shown.objects_per_slab = 1;
		shown.pages_per_slab = (uint32_t)div_round_up(shown.stride, SHM_PAGE_SIZE);
	}
	return shown;
}

char *report_render(const struct report *report, enum report_format format)
{
	char *text = NULL;
	size_t length;
	FILE *out = open_memstream(&text, &length);
	bool whole = true;

	if (!out)
		return NULL;
	if (format == REPORT_JSON)
		whole = json_write(out, report);
	else
		text_write(out, report);
	whole &= !ferror(out);
	if (fclose(out) == 0 && whole)
		return text;
	free(text);
	return NULL;
}

/* The report on merged caches, as Linux's slabinfo -a gives it. */
#include "daemon/report/report.h"
#include "daemon/report/text.h"

#include <string.h>

static int alias_compare(const void *left, const void *right)
{
	const Slubd__Alias *one = *(Slubd__Alias *const *)left;
	const Slubd__Alias *other = *(Slubd__Alias *const *)right;

	return strcmp(one->cache, other->cache) ?: strcmp(one->name, other->name);
}

static Slubd__AliasList model_aliases(struct model *model, const struct census *census)
{
	Slubd__AliasList list = SLUBD__ALIAS_LIST__INIT;

	model_repeat(model, &list, aliases, census->alias_count);
	for (size_t at = 0; at < list.n_aliases; at++) {
		const struct census_alias *counted = &census->aliases[at];
		Slubd__Alias *alias = list.aliases[at];

		slubd__alias__init(alias);
		alias->name = model_text(model, counted->name, SHM_CACHE_NAME_SIZE);
		alias->cache = model_text(model, counted->cache->name, SHM_CACHE_NAME_SIZE);
		alias->object_size = counted->object_size;
	}
	if (list.n_aliases)
		qsort(list.aliases, list.n_aliases, sizeof(void *), alias_compare);
	return list;
}

static void aliases_write(struct report *report, FILE *out)
{
	Slubd__AliasList list = model_aliases(&report->model, report->census);

	if (report->format == REPORT_JSON) {
		report_write_json(report, out, &list.base, NULL);
		return;
	}
	for (size_t at = 0; at < list.n_aliases; at++) {
		const Slubd__Alias *alias = list.aliases[at];

		if (!at || strcmp(alias->cache, list.aliases[at - 1]->cache) != 0)
			fprintf(out, "%s%-12s <-", at ? "\n" : "", column_of(alias->cache).text);
		fprintf(out, " %s", column_of(alias->name).text);
	}
	if (list.n_aliases)
		fputc('\n', out);
}

const struct report_kind report_aliases = {
	.path = "aliases",
	.formats = REPORT_TEXT_AND_JSON,
	.gather = report_gather_census,
	.write = aliases_write,
};

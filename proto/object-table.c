/* A row is a head, with the object's ref and offset, and a tail that follows from its trait. */
#include "proto/object-table.h"

#include "base/macros.h"
#include "proto/report-json.h"
#include "proto/report-text.h"

#include <inttypes.h>
#include <stdio_ext.h>
#include <string.h>

enum {
	REF_WIDTH = 18,
	OFFSET_WIDTH = 14,
	MAX_HEAD = 80,
};

bool object_table_is_valid(const Slubd__ObjectTable *table)
{
	if (table->n_offsets != table->n_refs || table->n_trait_numbers != table->n_refs)
		return false;
	for (size_t at = 0; at < table->n_refs; at++)
		if (table->trait_numbers[at] >= table->n_traits)
			return false;
	return true;
}

void object_list_begin(const struct object_list *list, const Slubd__ObjectTable *first)
{
	if (list->json)
		fputs("{\"objects\":[", list->out);
	else
		fprintf(list->out, "%-*s %*s %-17s %10s %10s %-16s %s\n", REF_WIDTH, "REF",
			OFFSET_WIDTH, "OFFSET", "CACHE", "SIZE",
			first->of_client ? "OWNER" : "PROGRAM", "COMMAND", "NAME");
}

/* These store their text just before `end`, and return its start. printf() would take most of a
 * row's time. */
static char *prepend_text(char *end, const char *text)
{
	/* NOLINTNEXTLINE(bugprone-not-null-terminated-result): a head has a length, and no NUL */
	return memcpy(end - strlen(text), text, strlen(text));
}

static char *prepend_decimal(char *end, uint64_t number, ptrdiff_t width)
{
	char *start = end;

	do
		*--start = (char)('0' + number % 10);
	while (number /= 10);
	while (end - start < width)
		*--start = ' ';
	return start;
}

static char *prepend_ref(char *end, uint64_t ref)
{
	for (unsigned shift = 0; shift < 64; shift += 4)
		*--end = "0123456789abcdef"[ref >> shift & 0xf];
	return prepend_text(end, "0x");
}

static void head_write(const struct object_list *list, uint64_t ref, uint64_t offset)
{
	char head[MAX_HEAD];
	char *end = head + sizeof(head);
	char *start = prepend_decimal(end, offset, list->json ? 0 : OFFSET_WIDTH);

	if (list->json) {
		start = prepend_ref(prepend_text(start, "\",\"offset\":"), ref);
		start = prepend_text(start, "{\"ref\":\"");
		start = list->written ? prepend_text(start, ",") : start;
	} else if (ref) {
		start = prepend_ref(prepend_text(start, " "), ref);
	} else {
		start = memset(start - REF_WIDTH - 1, ' ', REF_WIDTH + 1);
		*start = '-';
	}
	fwrite_unlocked(start, 1, (size_t)(end - start), list->out);
}

static void tail_write(FILE *out, bool json, const Slubd__Object *trait)
{
	if (json) {
		json_end(out, &trait->base, "cache");
		return;
	}
	fprintf(out, " %-17s %10" PRIu64 " %10u %-16s %s", column_of(trait->cache).text,
		trait->size, trait->id, column_of(trait->command).text,
		column_of(trait->name).text);
	if (*trait->group)
		fprintf(out, " (group %s)", column_of(trait->group).text);
	fputc('\n', out);
}

/* Returns the tails one after another, for free(), or NULL without memory. The tail of trait n
 * ends at ends[n + 1]. */
static char *tails_format(const Slubd__ObjectTable *page, bool json, long *ends)
{
	char *text = NULL;
	size_t length;
	FILE *out = open_memstream(&text, &length);

	if (!out)
		return NULL;
	__fsetlocking(out, FSETLOCKING_BYCALLER);
	for (size_t at = 0; at < page->n_traits; at++) {
		tail_write(out, json, page->traits[at]);
		ends[at + 1] = ftell(out);
	}

	bool whole = !ferror(out);

	if (fclose(out) == 0 && whole)
		return text;
	free(text);
	return NULL;
}

void object_list_add(struct object_list *list, const Slubd__ObjectTable *page)
{
	AUTO_FREE long *ends = calloc(page->n_traits + 1, sizeof(*ends));
	AUTO_FREE char *tails = ends ? tails_format(page, list->json, ends) : NULL;

	for (size_t at = 0; at < page->n_refs; at++, list->written++) {
		uint32_t trait = page->trait_numbers[at];

		head_write(list, page->refs[at], page->offsets[at]);
		if (tails)
			fwrite_unlocked(tails + ends[trait], 1,
					(size_t)(ends[trait + 1] - ends[trait]), list->out);
		else
			tail_write(list->out, list->json, page->traits[trait]);
	}
}

void object_list_end_json(const struct object_list *list, uint64_t next)
{
	fprintf(list->out, "],\"next\":%" PRIu64 "}", next);
}

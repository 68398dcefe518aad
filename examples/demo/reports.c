/* Reads the daemon's reports, which are the same text that slubctl prints. */
#include "examples/demo/demo.h"

#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Columns, counted from 0. */
enum {
	CLIENTS_PID = 1,
	CLIENTS_PATH = 4,
	CLIENTS_OBJECTS = 5,
	CLIENTS_BYTES = 6,
	SLABINFO_ACTIVE = 1,
};

static char *report_fetch(slub_heap *heap, const char *name)
{
	char *report = slub_report(heap, name);

	if (!report)
		errx(1, "cannot get %s: %s", name, slub_last_error());
	return report;
}

static struct word word_at(const char *line, int column)
{
	struct word word;
	size_t size = 0;

	for (int i = 0; i <= column; i++) {
		line += size;
		line += strspn(line, " ");
		size = strcspn(line, " \n");
	}
	snprintf(word.text, sizeof(word.text), "%.*s", (int)size, line);
	return word;
}

static uint64_t number_at(const char *line, int column)
{
	return strtoull(word_at(line, column).text, NULL, 10);
}

struct holdings reports_holdings(slub_heap *heap, pid_t pid)
{
	char *report = report_fetch(heap, "clients");
	struct holdings holdings = { 0 };

	for (char *rest = report, *line; (line = strsep(&rest, "\n"));) {
		if (number_at(line, CLIENTS_PID) == (uint64_t)pid) {
			holdings.objects = number_at(line, CLIENTS_OBJECTS);
			holdings.bytes = number_at(line, CLIENTS_BYTES);
			holdings.path = word_at(line, CLIENTS_PATH);
		}
	}
	free(report);
	return holdings;
}

struct word reports_meminfo(slub_heap *heap, const char *label)
{
	char *report = report_fetch(heap, "meminfo");
	const char *line = strstr(report, label);

	if (!line)
		errx(1, "meminfo has no %s", label);

	struct word value = word_at(line, 1);

	free(report);
	return value;
}

/* Without the lines for each client's caches. */
void reports_print_clients(slub_heap *heap)
{
	char *report = report_fetch(heap, "clients");

	for (char *rest = report, *line; (line = strsep(&rest, "\n")) && rest;)
		if (strcmp(word_at(line, 0).text, "in") != 0)
			puts(line);
	free(report);
}

/* Without the idle caches and the last columns, so that it fits a terminal. */
void reports_print_slabinfo(slub_heap *heap)
{
	static const char row[] = "   %-14s %12s %10s %10s %11s %13s\n";
	char *report = report_fetch(heap, "slabinfo");

	printf(row, "slabinfo", "active_objs", "num_objs", "objsize", "objperslab", "pagesperslab");
	for (char *rest = report, *line; (line = strsep(&rest, "\n"));)
		if (number_at(line, SLABINFO_ACTIVE))
			printf(row, word_at(line, 0).text, word_at(line, 1).text,
			       word_at(line, 2).text, word_at(line, 3).text, word_at(line, 4).text,
			       word_at(line, 5).text);
	free(report);
}

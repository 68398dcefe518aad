/* top without a terminal: one table after another, as plain text or as lines of JSON. */
#include "base/clock.h"
#include "ctl/top/top.h"

#include <errno.h>
#include <inttypes.h>

static void page_print_text(const struct page *page, size_t rows)
{
	for (enum summary_line line = 0; line < SUMMARY_LINES; line++)
		puts(page_summary(page, line).bytes);
	puts(page_row(page, NULL).bytes);
	for (size_t at = 0; at < rows; at++)
		puts(page_row(page, &page->table.rows[at]).bytes);
}

static void gain_print_json(const struct page *page, const char *key, double bytes)
{
	if (page->table.has_growth)
		printf(",\"%s\":%.0f", key, bytes);
	else
		printf(",\"%s\":null", key);
}

static void page_print_json(const struct page *page, size_t rows)
{
	static const char *const kinds[] = { "client", "persistent", "cache" };
	const Slubd__Statistics *heap = page->statistics;

	printf("{\"age_ms\":%" PRIu64 ",\"total_bytes\":%" PRIu64 ",\"free_bytes\":%" PRIu64
	       ",\"active_bytes\":%" PRIu64,
	       heap->age_ms, heap->total_bytes, heap->free_bytes, heap->active_bytes);
	gain_print_json(page, "growth", page->growth);
	fputs(",\"rows\":[", stdout);
	for (size_t at = 0; at < rows; at++) {
		const struct row *row = &page->table.rows[at];

		printf("%s{\"kind\":\"%s\",\"id\":%u,\"pid\":%d,\"name\":", at ? "," : "",
		       kinds[row->subject.kind], row->subject.id, row->subject.pid);
		text_print_quoted(stdout, row->subject.name);
		printf(",\"objects\":%" PRIu64 ",\"bytes\":%" PRIu64, row->objects, row->bytes);
		gain_print_json(page, "growth", row->growth);
		gain_print_json(page, "change", row->change);
		putchar('}');
	}
	puts("]}");
}

static int batch_print(const struct top *top, struct failure *failure)
{
	__attribute__((cleanup(page_deinit))) struct page page = { 0 };
	int error = page_fill(&page, &top->history, &top->view, TEXT_MAX_WIDTH, failure);

	if (error)
		return error;
	(top->session->json ? page_print_json : page_print_text)(&page,
								 MIN(page.table.count, top->limit));
	return 0;
}

/* A daemon that is away costs its tables and the exit status, but does not end the run. */
int top_batch(struct top *top, struct failure *failure)
{
	int status = EXIT_SUCCESS;
	int error = batch_print(top, failure);

	for (uint64_t done = 1; !error && done != top->count && !fflush(stdout); done++) {
		struct timespec delay = clock_timespec(top->delay);
		AUTO_REPLY Slubd__Reply *reply = NULL;

		while (nanosleep(&delay, &delay) < 0 && errno == EINTR)
			continue;
		if (sample_fetch(top->session, &reply, failure)) {
			text_complain(failure, "");
			history_clear(&top->history);
			status = EXIT_FAILURE;
			continue;
		}
		history_add(&top->history, &reply, clock_now());
		if (!top->session->json)
			putchar('\n');
		error = batch_print(top, failure);
	}
	return error ?: status;
}

/* slubctl top. Reads the options, takes the first sample, and prints tables in batch mode. */
#include "ctl/top.h"

#include "base/clock.h"
#include "base/escape.h"
#include "ctl/cache.h"
#include "ctl/command.h"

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
static int top_batch(struct top *top, struct failure *failure)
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

#define LEAST_DELAY (100 * MILLISECOND)

static int top_configure(struct top *top, uint64_t *pid, struct failure *failure)
{
	static const char *const views[] = {
		[VIEW_OWNERS] = "client", [VIEW_CACHES] = "cache", NULL
	};
	const struct arguments *arguments = &top->session->arguments;
	unsigned kind = VIEW_OWNERS, sort = SORT_BYTES;
	int error = options_exclude(
		arguments, OPTION(BY) | OPTION(CACHE) | OPTION(CLIENT) | OPTION(PROGRAM), failure);

	error = error ?: options_exclude(arguments, OPTION(COUNT) | OPTION(ONCE), failure);
	error = error ?: option_choice(arguments, OPTION_BY, views, &kind, failure);
	error = error ?: option_choice(arguments, OPTION_SORT, sort_keys, &sort, failure);
	error = error ?: option_number(arguments, OPTION_CLIENT, 0, pid, failure);
	error = error ?: option_number(arguments, OPTION_COUNT, 0, &top->count, failure);
	error = error ?: option_number(arguments, OPTION_LIMIT, 1, &top->limit, failure);
	error = error ?: option_seconds(arguments, OPTION_DELAY, &top->delay, failure);
	error = error ?: text_wants_color(arguments, &top->color, failure);
	top->view = (struct view){ .kind = kind, .sort = sort };
	if (!error && top->delay < LEAST_DELAY)
		return fail_usage(failure, "--delay takes at least 0.1 seconds");
	return error;
}

/* The daemon knows which cache a merged one's name stands for. */
static int top_focus_cache(struct top *top, const char *name, struct failure *failure)
{
	const Slubd__Statistics *statistics = history_latest(&top->history)->reply->statistics;
	AUTO_REPLY Slubd__Reply *found = NULL;
	int error = cache_look_up(top->session, name, &found, failure);
	const Slubd__Cache *cache = error ? NULL : cache_among(statistics, found->cache);

	if (!cache)
		return error ?: fail(failure, -ENOENT, "the cache is only just being created");
	top->view.kind = VIEW_CACHE;
	top->view.focus.kind = ROW_CACHE;
	snprintf(top->view.focus.name, sizeof(top->view.focus.name), "%s", cache->name);
	return 0;
}

/* Goes by `program` unless that is NULL. Of several that match, the one with the most bytes. */
static int top_focus_owner(struct top *top, const char *program, uint64_t pid,
			   struct failure *failure)
{
	__attribute__((cleanup(table_deinit))) struct table owners = { 0 };
	int error =
		table_fill(&owners, &top->history, &(struct view){ .kind = VIEW_OWNERS }, failure);
	char command[sizeof(owners.rows->subject.name)]; /* as the statistics have it */

	escape(command, sizeof(command), program ?: "", strlen(program ?: ""), "");
	for (size_t at = 0; !error && at < owners.count; at++) {
		const struct subject *owner = &owners.rows[at].subject;
		char tag[16];

		snprintf(tag, sizeof(tag), "%u", owner->id);
		if (program ? owner->kind == ROW_PROGRAM && (strcmp(owner->name, command) == 0 ||
							     strcmp(tag, program) == 0)
			    : owner->kind == ROW_CLIENT && (uint64_t)owner->pid == pid) {
			top->view.kind = VIEW_OWNER;
			top->view.focus = *owner;
			return 0;
		}
	}
	if (!error && program)
		return fail(failure, -ENOENT, "no program '%.200s' has persistent objects",
			    program);
	return error
		       ?: fail(failure, -ENOENT, "no client has the PID %llu",
			       (unsigned long long)pid);
}

static int top_start(struct top *top, struct failure *failure)
{
	const char *const *options = top->session->arguments.options;
	AUTO_REPLY Slubd__Reply *reply = NULL;
	uint64_t pid = 0;
	int error =
		top_configure(top, &pid, failure) ?: sample_fetch(top->session, &reply, failure);

	if (error)
		return error;
	history_add(&top->history, &reply, clock_now());
	if (options[OPTION_CACHE])
		return top_focus_cache(top, options[OPTION_CACHE], failure);
	if (options[OPTION_CLIENT] || options[OPTION_PROGRAM])
		return top_focus_owner(top, options[OPTION_PROGRAM], pid, failure);
	return 0;
}

int top_run(struct session *session, struct failure *failure)
{
	const char *const *options = session->arguments.options;
	struct top top = { .session = session, .delay = SECOND, .count = 1, .limit = UINT64_MAX };
	bool live = !session->json && !options[OPTION_COUNT] && !options[OPTION_ONCE] &&
		    isatty(STDIN_FILENO) && isatty(STDOUT_FILENO);
	int error = top_start(&top, failure);

	if (!error) {
		error = live ? top_screen(&top, failure) : -ENOTTY;
		if (error == -ENOTTY)
			error = top_batch(&top, failure);
	}
	history_clear(&top.history);
	return error;
}

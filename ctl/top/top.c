/* The command top: its options, the first sample, and the choice of the mode. */
#include "ctl/top/top.h"

#include "base/clock.h"
#include "base/escape.h"
#include "ctl/cache.h"
#include "ctl/command.h"

#include <errno.h>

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

/* The command free, for one object or for all that a filter selects. The daemon does the selecting,
 * a page for each request, so no list of objects can go stale here. */
#include "base/clock.h"
#include "base/number.h"
#include "base/size.h"
#include "ctl/command.h"
#include "proto/report-json.h"
#include "proto/report-text.h"

#include <errno.h>
#include <inttypes.h>

#define PROGRESS_INTERVAL (100 * MILLISECOND)

enum {
	MAX_REF_LENGTH = 18,
};

/* A dry run is a request of its own, since an old daemon would skip a flag that it does not know.
 */
static int one_send(struct session *session, Slubd__FreeObject *object, struct failure *failure)
{
	object->format = session_format(session);
	return session_print(session,
			     session->arguments.options[OPTION_DRY_RUN]
				     ? REQUEST_OF(FREE_OBJECT_DRY_RUN, free_object_dry_run, object)
				     : REQUEST_OF(FREE_OBJECT, free_object, object),
			     failure);
}

static int name_free(struct session *session, const char *name, struct failure *failure)
{
	Slubd__FreeObject object = SLUBD__FREE_OBJECT__INIT;

	object.name = bytes_of(name);
	return one_send(session, &object, failure);
}

static int one_free(struct session *session, const char *which, struct failure *failure)
{
	const char *const *options = session->arguments.options;
	Slubd__FreeObject object = SLUBD__FREE_OBJECT__INIT;
	bool by_ref = !options[OPTION_NAME] && strncasecmp(which, "0x", 2) == 0 &&
		      strlen(which) <= MAX_REF_LENGTH &&
		      !number_parse_hex_too(which, UINT64_MAX, &object.ref);

	if (options[OPTION_CACHE] || options[OPTION_PROGRAM] || options[OPTION_LIMIT])
		return fail_usage(failure, "free takes either filters or one object, here '%.200s'",
				  which);
	if (by_ref && !object.ref)
		return fail_usage(failure, "free takes a ref other than 0 or a name, not '%s'",
				  which);
	return by_ref ? one_send(session, &object, failure)
		      : session_for_name(session, which, name_free, failure);
}

static int sum_write(FILE *out, const Slubd__Freed *sum)
{
	return fprintf(out, "%s %s in %" PRIu64 " object%s", sum->dry_run ? "would free" : "freed",
		       size_format(sum->bytes).text, sum->objects, plural(sum->objects));
}

static void sum_print(const struct session *session, const Slubd__Freed *sum)
{
	if (session->json) {
		json_write(stdout, &sum->base, NULL);
		putchar('\n');
		return;
	}
	sum_write(stdout, sum);
	if (sum->of_running)
		printf(", %" PRIu64 " of them made by a program that still runs", sum->of_running);
	putchar('\n');
	if (sum->published)
		printf("%s %" PRIu64
		       " published object%s, but not what %s to; see --include-published "
		       "and leaks --unreachable\n",
		       sum->dry_run ? "would spare" : "spared", sum->published,
		       plural(sum->published), sum->published == 1 ? "it points" : "they point");
	if (sum->changed)
		printf("left %" PRIu64 " object%s that a client changed at that moment\n",
		       sum->changed, plural(sum->changed));
}

/* Progress is one line on standard error, which is written over with spaces at the end. */
struct progress {
	int64_t due; /* INT64_MAX without a terminal */
	int width;   /* the most that the line has had */
};

static void progress_show(struct progress *progress, const Slubd__Freed *sum)
{
	if (clock_now() < progress->due)
		return;

	int width = fprintf(stderr, "\r%3u%%: ", sum->percent) - 1;

	width += sum_write(stderr, sum);
	progress->width = MAX(progress->width, width);
	progress->due = clock_now() + PROGRESS_INTERVAL;
	fprintf(stderr, "%*s", progress->width - width, "");
	fflush(stderr);
}

static void progress_erase(const struct progress *progress)
{
	if (progress->width)
		fprintf(stderr, "\r%*s\r", progress->width, "");
	fflush(stderr);
}

/* Frees a page, adds it to `sum`, and moves the request on to the next. */
static int page_free(struct session *session, Slubd__FreeObjects *request, Slubd__Freed *sum,
		     struct failure *failure)
{
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = session_call(session, REQUEST_OF(FREE_OBJECTS, free_objects, request),
				 SLUBD__REPLY__BODY_FREED, &reply, failure);

	if (error)
		return error;

	const Slubd__Freed *page = reply->freed;

	if (page->objects > request->limit || (page->next && page->next <= request->cursor))
		return fail(failure, -EPROTO, "the daemon's answer is malformed");
	sum->objects += page->objects;
	sum->bytes += page->bytes;
	sum->of_running += page->of_running;
	sum->published += page->published;
	sum->changed += page->changed;
	sum->percent = page->percent;
	request->limit -= page->objects;
	request->cursor = request->limit ? page->next : 0;
	return 0;
}

static int filter_free(struct session *session, struct failure *failure)
{
	const char *const *options = session->arguments.options;
	struct progress progress = { .due = isatty(STDERR_FILENO) ? 0 : INT64_MAX };
	Slubd__FreeObjects request = SLUBD__FREE_OBJECTS__INIT;
	Slubd__Freed sum = SLUBD__FREED__INIT;
	int error;

	if (options[OPTION_NAME])
		return fail_usage(failure, "free --name needs the name");
	if (!options[OPTION_CACHE] && !options[OPTION_PROGRAM])
		return fail_usage(failure, "free needs REF|NAME, --program or --cache");
	request.cache = bytes_of(options[OPTION_CACHE] ?: "");
	request.program = bytes_of(options[OPTION_PROGRAM] ?: "");
	request.include_published = options[OPTION_INCLUDE_PUBLISHED] != NULL;
	request.dry_run = sum.dry_run = options[OPTION_DRY_RUN] != NULL;
	request.limit = UINT64_MAX;
	if (option_number(&session->arguments, OPTION_LIMIT, 1, &request.limit, failure))
		return EXIT_USAGE;
	do {
		progress_show(&progress, &sum);
		error = page_free(session, &request, &sum, failure);
	} while (!error && request.cursor);
	progress_erase(&progress);
	if (!error) {
		sum_print(session, &sum);
	} else if (sum.objects && !sum.dry_run) {
		struct failure cause = *failure;

		failure_describe(failure, "stopped after freeing at least %" PRIu64 " object%s: %s",
				 sum.objects, plural(sum.objects), cause.text);
	}
	return error;
}

int free_run(struct session *session, struct failure *failure)
{
	const char *which = session->arguments.operands[0];

	return which ? one_free(session, which, failure) : filter_free(session, failure);
}

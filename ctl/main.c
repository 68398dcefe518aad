/* Owns slubctl's table of commands, and runs one of them. slubctl never maps the heap, so it works
 * on one that is full or damaged, and is not among its clients. */
#include "base/stdio-fill.h"
#include "ctl/command.h"
#include "ctl/text.h"

#include <errno.h>
#include <locale.h>
#include <signal.h>

#define FILTERS (OPTION(CACHE) | OPTION(CLIENT) | OPTION(PROGRAM) | OPTION(LIMIT))

static const struct command commands[] = {
	{ "top", "", top_run,
	  FILTERS | OPTION(OWNER) | OPTION(BY) | OPTION(SORT) | OPTION(DELAY) | OPTION(COUNT) |
		  OPTION(ONCE) | OPTION(COLOR),
	  "who holds the memory and who is growing, live" },
	{ "map", "CACHE", map_run, OPTION(FROM) | OPTION(LIMIT) | OPTION(FULL) | OPTION(COLOR),
	  "who has each object of a cache's slabs" },
	{ "slabinfo", "", report_run, 0, "the caches, as in /proc/slabinfo" },
	{ "aliases", "", report_run, 0, "the merged caches, as by slabinfo -a" },
	{ "meminfo", "", report_run, 0, "the heap's memory, in all and by node" },
	{ "buddyinfo", "", report_run, 0, "free blocks by order, as in /proc/buddyinfo" },
	{ "clients", "", report_run, 0, "each client and what it owns" },
	{ "channels", "", report_run, 0, "each channel, what it has queued and who has it open" },
	{ "maps", "", report_run, 0,
	  "each map of keys, with its entries, bytes, hits and evictions" },
	{ "metrics", "", metrics_run, 0, "the figures for Prometheus" },
	{ "names", "", object_list_run, OPTION(LIMIT), "the published objects" },
	{ "objects", "", object_list_run, FILTERS | OPTION(OWNER),
	  "the persistent objects, or a client's" },
	{ "free", "[REF|NAME]", free_run,
	  (FILTERS & ~OPTION(CLIENT)) | OPTION(NAME) | OPTION(DRY_RUN) | OPTION(INCLUDE_PUBLISHED),
	  "free a persistent object, or a program's or cache's" },
	{ "leaks", "", leaks_run,
	  FILTERS | OPTION(OWNER) | OPTION(OLDER) | OPTION(UNREACHABLE) | OPTION(STRICT) |
		  OPTION(SINCE) | OPTION(DELAY),
	  "the objects in use by call site, owner and age" },
	{ "whatis", "OFFSET|REF", whatis_run, OPTION(OFFSET) | OPTION(REF),
	  "its cache, slab, state and owner" },
	{ "check", "", check_run, 0, "walk the whole heap and say what is damaged" },
	{ "errors", "", report_run, OPTION(CACHE) | OPTION(LIMIT),
	  "the faults that debugging has found, and who did what" },
	{ "trace", "CACHE", trace_run, OPTION(LIMIT) | OPTION(STACKS),
	  "each allocation and free in a cache, live" },
	{ "shrink", "", shrink_run, OPTION(RELEASE),
	  "empty the CPU lists and release empty slabs" },
	{ "resize", "SIZE", resize_run, 0, "raise the heap's size, for example to 8G" },
	{ "tune", "CACHE", tune_run, OPTION(LIMIT) | OPTION(BATCHCOUNT) | OPTION(MIN_PARTIAL),
	  "show its tunables, or set each to a number or auto" },
	{ "cache create", "NAME SIZE", cache_create_run,
	  OPTION(ALIGN) | OPTION(HWCACHE_ALIGN) | OPTION(MERGE) | OPTION(NO_MERGE) | OPTION(DMA) |
		  OPTION(DEBUG),
	  "make a cache for objects of that size" },
	{ "cache destroy", "NAME", cache_destroy_run, 0,
	  "remove a cache that has no objects in use" },
	{ "cache shrink", "NAME", shrink_run, OPTION(RELEASE), "shrink one cache" },
	{ "cache show", "NAME [ATTRIBUTE]", cache_show_run, 0,
	  "its figures, as in /sys/kernel/slab" },
	{ "cache limit", "NAME OBJECTS", cache_limit_run, 0,
	  "stop its growth there; none lifts the limit" },
	{ "channel destroy", "NAME", channel_destroy_run, 0,
	  "remove a channel, and free what it has queued" },
	/* "map destroy" would be the slab map of a cache called destroy. */
	{ "maps destroy", "NAME", maps_destroy_run, 0, "remove a map, and free its entries" },
	{ 0 },
};

static int act(struct session *session, struct failure *failure)
{
	const struct arguments *arguments = &session->arguments;

	if (arguments->command)
		return session_configure(session, failure)
			       ?: arguments->command->run(session, failure);
	if (arguments->options[OPTION_HELP])
		arguments_print_help(commands);
	else
		puts("slubctl " SLUBD_VERSION);
	return 0;
}

int main(int argc, char **argv)
{
	struct session session = { .connection.fd = -1 };
	struct failure failure;

	stdio_fill();
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	setvbuf(stderr, NULL, _IOLBF, 0);
	setlocale(LC_CTYPE, "");

	int result = arguments_parse(&session.arguments, commands, argc, argv, &failure)
			     ?: act(&session, &failure);

	if (result == EXIT_USAGE || result < 0)
		arguments_blame_quotes(&session.arguments, &failure);
	if (result == EXIT_USAGE) {
		text_complain(&failure, "; see slubctl --help");
	} else if (result < 0) {
		text_complain(&failure, "");
	} else if (fflush(stdout) || ferror(stdout) || fclose(stdout)) {
		result = fail(&failure, -errno ?: -EIO, "cannot write to standard output: %m");
		/* A reader such as head may close the pipe early, which needs no message. */
		if (result != -EPIPE)
			text_complain(&failure, "");
	}
	connection_close(&session.connection);
	return result < 0 ? EXIT_FAILURE : result;
}

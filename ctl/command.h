/* slubctl's commands. A new one is a row of the table in command.c, and a function in the file of
 * its kind. */
#pragma once

#include "ctl/session.h"

/* Returns 0, EXIT_FAILURE if the output says why, or with `failure` described, EXIT_USAGE or a
 * negative errno. It reads all its arguments before it asks the daemon anything. */
typedef int command_function(struct session *session, struct failure *failure);

struct command {
	const char *name;     /* one word or two */
	const char *operands; /* a word for each, in brackets if it may be left out */
	command_function *run;
	uint64_t options; /* the OPTION() bits of those it takes besides the common ones */
	const char *help;
};

/* Ends with a row that has no name. */
extern const struct command commands[];

command_function report_run, metrics_run;			   /* report.c */
command_function heap_check_run, heap_shrink_run, heap_resize_run; /* heap.c */
command_function object_list_run, object_free_run;		   /* object.c */
command_function cache_create_run, cache_destroy_run, cache_shrink_run, cache_show_run,
	cache_limit_run;     /* cache.c */
command_function errors_run; /* errors.c */
command_function trace_run;  /* trace.c */
command_function leaks_run;  /* leaks.c */
command_function whatis_run; /* whatis.c */
command_function map_run;    /* map/ */
command_function top_run;    /* top/ */
command_function tune_run;   /* tune.c */

command_function channel_destroy_run; /* channel.c */

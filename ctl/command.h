/* slubctl's commands. A new one is a row of the table in main.c, and a function in the file of
 * its kind. */
#pragma once

#include "ctl/session.h"

command_function report_run, metrics_run;			   /* report.c */
command_function heap_check_run, heap_shrink_run, heap_resize_run; /* heap.c */
command_function object_list_run, object_free_run;		   /* object.c */
command_function cache_create_run, cache_destroy_run, cache_shrink_run, cache_show_run,
	cache_limit_run;     /* cache.c */
command_function errors_run; /* errors.c */
command_function trace_run;  /* trace.c */
command_function leaks_run;  /* leaks.c */
command_function whatis_run; /* whatis.c */
command_function map_run;    /* map.c */
command_function top_run;    /* top.c */
command_function tune_run;   /* tune.c */

command_function channel_destroy_run; /* channel.c */

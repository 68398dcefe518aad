/* Declares slubctl's commands. To add one, add a function here and a row to the table in main.c. */
#pragma once

#include "ctl/session.h"

command_function report_run, metrics_run;			   /* report.c */
command_function heap_check_run, heap_shrink_run, heap_resize_run; /* heap.c */
command_function object_list_run, object_free_run;		   /* object.c */
command_function errors_run;					   /* errors.c */
command_function trace_run;					   /* trace.c */
command_function leaks_run;					   /* leaks.c */
command_function whatis_run;					   /* whatis.c */
command_function map_run;					   /* map.c */
command_function top_run;					   /* top.c */

/* The rest is in cache.c. */
command_function cache_create_run, cache_destroy_run, cache_shrink_run, cache_show_run;
command_function cache_limit_run, tune_run, channel_destroy_run;

/* Asks for the id of a cache, and leaves it in `(*found)->cache`. The caller frees `*found`. */
int cache_look_up(struct session *session, const char *name, Slubd__Reply **found,
		  struct failure *failure);
/* Returns NULL if the statistics do not have the cache. */
const Slubd__Cache *cache_among(const Slubd__Statistics *statistics, const Slubd__CacheId *id);

/* Declares slubctl's commands. To add one, add a function here and a row to the table in main.c. */
#pragma once

#include "ctl/session.h"

/* These are in report.c. */
command_function report_run, metrics_run, cache_show_run, whatis_run;
command_function check_run, shrink_run, resize_run;
/* These are in cache.c. */
command_function cache_create_run, cache_destroy_run, cache_limit_run, tune_run;
command_function channel_destroy_run, maps_destroy_run;
/* Each of these is in the file that its first word names. */
command_function free_run, object_list_run, leaks_run, map_run, top_run, trace_run;

/* Asks for the id of a cache, and leaves it in `(*found)->cache`. The caller frees `*found`. */
int cache_look_up(struct session *session, const char *name, Slubd__Reply **found,
		  struct failure *failure);
/* Returns NULL if the statistics do not have the cache. */
const Slubd__Cache *cache_among(const Slubd__Statistics *statistics, const Slubd__CacheId *id);

/* What commands say when they are done, as text or JSON. Each result is for free(), or NULL without
 * memory. */
#pragma once

#include "daemon/heap/listing/listing.h"
#include "daemon/report/query.h"

char *outcome_of_check(const struct findings *findings, enum report_format format);
char *outcome_of_shrink(const struct heap_job *job, enum report_format format);
char *outcome_of_resize(const struct census *census, enum report_format format);
char *outcome_of_free(const struct listed_object *freed, enum report_format format);

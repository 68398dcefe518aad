/* Writes what the commands check, shrink, resize and free say when they are done, as text or JSON.
 * Each outcome is a string for free(), or NULL without memory. */
#pragma once

#include "daemon/report/query.h"
#include "proto/model.h"

#include <stdio.h>

char *outcome_of_check(const struct findings *findings, enum report_format format);
char *outcome_of_shrink(const struct heap_job *job, enum report_format format);
char *outcome_of_resize(const Slubd__Resized *resized, enum report_format format);
char *outcome_of_free(const Slubd__Object *freed, bool dry_run, enum report_format format);

Slubd__Checked *check_message(struct model *model, const struct findings *findings);
void check_write_text(FILE *out, const void *message);

/* What the commands that list objects share. */
#pragma once

#include "ctl/query.h"

/* Adds the options --cache, --client and --program. */
void query_add_filters(struct query *query, const struct arguments *arguments);

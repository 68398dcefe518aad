/* What the commands that list objects share. */
#pragma once

#include "client/ctl/query.h"

/* Adds the options --cache, --client and --program. */
void query_add_filters(struct query *query, const struct arguments *arguments);

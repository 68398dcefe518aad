/* The census's part on channels. */
#pragma once

#include "daemon/heap/census.h"

struct heap;

/* For a census that has its clients. False without memory. */
bool census_add_channels(const struct heap *heap, struct census *census);

/* What may name a cache or an object. The library asks first, and the daemon asks again. */
#pragma once

#include "base/failure.h"

#include <stddef.h>

#define GENERAL_CACHE_PREFIX "kmalloc-"

/* Each returns 0 or -EINVAL. */
int name_check_cache(const char *name, size_t length, struct failure *failure);
int name_check_object(const char *name, size_t length, struct failure *failure);

/* The rules for the names of caches, objects and programs. Both the library and the daemon check
 * them. */
#pragma once

#include "base/failure.h"
#include "shm/geometry.h"

#include <stddef.h>

#define GENERAL_CACHE_PREFIX "kmalloc-"
#define MERGED_CACHE_PREFIX ':'

/* Each returns 0 or -EINVAL. */
int name_check_cache(const char *name, size_t length, struct failure *failure);
int name_check_object(const char *name, size_t length, struct failure *failure);
/* This is for a name that a program chooses. The name that it has by default may be any bytes. */
int name_check_program(const char *name, size_t length, struct failure *failure);

struct cache_name {
	char text[SHM_CACHE_NAME_SIZE];
};

/* Returns the name of the general cache for `size`. */
struct cache_name name_of_class(enum size_classes classes, uint32_t size);

/* A tsearch() tree of names. The strings lie in the ledger's records, so it never frees them. */
#pragma once

#include <search.h>
#include <stdbool.h>
#include <string.h>

static inline int name_index_compare(const void *left, const void *right)
{
	return strcmp(left, right);
}

/* Returns false if memory is short. */
static inline bool name_index_add(void **index, const char *name)
{
	return tsearch(name, index, name_index_compare);
}

static inline void name_index_remove(void **index, const char *name)
{
	tdelete(name, index, name_index_compare);
}

/* Returns the record that has this name `offset` bytes from its start, or NULL. */
static inline const void *name_index_find(void *const *index, const char *name, size_t offset)
{
	char **found = tfind(name, index, name_index_compare);

	return found ? *found - offset : NULL;
}

static inline void name_index_keep(void *name)
{
	(void)name;
}

static inline void name_index_free(void *index)
{
	tdestroy(index, name_index_keep);
}

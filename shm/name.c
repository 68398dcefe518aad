#include "shm/name.h"

#include "shm/limits.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

enum {
	DELETE = 0x7f,
};

static int name_check(const char *name, size_t length, size_t room, struct failure *failure)
{
	if (!length)
		return fail(failure, -EINVAL, "the name is empty");
	if (length >= room)
		return fail(failure, -EINVAL, "the name is longer than %zu bytes", room - 1);
	for (size_t at = 0; at < length; at++)
		if ((unsigned char)name[at] < ' ' || name[at] == DELETE)
			return fail(failure, -EINVAL, "byte %zu of the name is a control character",
				    at + 1);
	return 0;
}

/* A cache's name is a column of slabinfo, where '#' starts a comment, and must suit a path. */
int name_check_cache(const char *name, size_t length, struct failure *failure)
{
	size_t prefix = strlen(GENERAL_CACHE_PREFIX);
	int error = name_check(name, length, SHM_CACHE_NAME_SIZE, failure);

	if (error)
		return error;
	for (size_t at = 0; at < length; at++)
		if (name[at] == ' ' || name[at] == '/' || (unsigned char)name[at] > DELETE)
			return fail(failure, -EINVAL,
				    "byte %zu of the cache's name is a space, a '/' or not ASCII",
				    at + 1);
	if (name[0] == '#' || name[0] == '.' || name[0] == MERGED_CACHE_PREFIX)
		return fail(failure, -EINVAL, "a cache's name may not start with '%c'", name[0]);
	if (length >= prefix && memcmp(name, GENERAL_CACHE_PREFIX, prefix) == 0)
		return fail(failure, -EINVAL,
			    "names that start with \"%s\" are kept for the general caches",
			    GENERAL_CACHE_PREFIX);
	return 0;
}

int name_check_object(const char *name, size_t length, struct failure *failure)
{
	return name_check(name, length, SHM_OBJECT_NAME_SIZE, failure);
}

/* Reports take a number for a program's tag. */
int name_check_program(const char *name, size_t length, struct failure *failure)
{
	int error = name_check(name, length, SHM_COMMAND_SIZE, failure);

	for (size_t at = 0; !error && at < length; at++)
		if (name[at] < '0' || name[at] > '9')
			return 0;
	return error
		       ?: fail(failure, -EINVAL,
			       "the name is a number, and would be taken for a program's tag");
}

struct cache_name name_of_class(enum size_classes classes, uint32_t size)
{
	struct cache_name name = { "" };

	snprintf(name.text, sizeof(name.text), GENERAL_CACHE_PREFIX "%s%u%s",
		 classes == SIZE_CLASSES_PACKED ? "packed-" : "", size % 1024 ? size : size / 1024,
		 size % 1024 ? "" : "k");
	return name;
}

/* malloc() and free(), from the shared library that MALLOC_LIBRARY names. */
#pragma once

#include <dlfcn.h>
#include <string.h>

#define ADAPTER_SHARED false
#define ADAPTER_ANY_SIZE true
#define ADAPTER_GROWS true
#define ADAPTER_RESIZES true

/* A library that failed to replace malloc() would pass glibc's figures off as its own. */
static inline void adapter_create(unsigned workers, unsigned live_objects)
{
	Dl_info found;

	(void)workers, (void)live_objects;
	if (!dladdr(dlsym(RTLD_DEFAULT, "malloc"), &found) ||
	    !strstr(found.dli_fname, MALLOC_LIBRARY))
		errx(EXIT_FAILURE, "malloc() does not come from %s", MALLOC_LIBRARY);
}

static inline void adapter_join(unsigned worker)
{
	(void)worker;
}

ALWAYS_INLINE void *adapter_alloc(size_t size)
{
	return malloc(size);
}

ALWAYS_INLINE void *adapter_resize(void *object, size_t size)
{
	return realloc(object, size);
}

ALWAYS_INLINE void adapter_free(void *object)
{
	free(object);
}

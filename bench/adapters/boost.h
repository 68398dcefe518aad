/* Boost.Interprocess's managed_shared_memory, behind the C calls of boost.cpp. */
#pragma once

#define ADAPTER_SHARED true
#define ADAPTER_ANY_SIZE true
#define ADAPTER_GROWS true
#define ADAPTER_HAS_BULK

void boost_create(void);
void *boost_alloc(size_t size);
void boost_free(void *object);
bool boost_alloc_bulk(void **objects, unsigned count, size_t size);
void boost_free_bulk(void **objects, unsigned count);

static inline void adapter_create(unsigned workers, unsigned live_objects)
{
	(void)workers, (void)live_objects;
	boost_create();
}

static inline void adapter_join(unsigned worker)
{
	(void)worker;
}

ALWAYS_INLINE void *adapter_alloc(size_t size)
{
	return boost_alloc(size);
}

ALWAYS_INLINE void adapter_free(void *object)
{
	boost_free(object);
}

ALWAYS_INLINE bool adapter_alloc_bulk(void **objects, unsigned count)
{
	return boost_alloc_bulk(objects, count, OBJECT_SIZE);
}

ALWAYS_INLINE void adapter_free_bulk(void **objects, unsigned count)
{
	boost_free_bulk(objects, count);
}

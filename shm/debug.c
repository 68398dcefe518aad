#include "shm/debug.h"

#include "base/copy.h"
#include "shm/doorbell.h"

#include <string.h>

enum {
	MAX_PROBES = 64,
};

void fault_post(const struct shm_view *view, uint32_t reporter, const struct shm_fault *fault)
{
	struct shm_debug *debug = view->debug;
	uint32_t slot = 0;

	for (; slot < SHM_MAX_FAULTS; slot++) {
		uint32_t nobody = 0;

		if (compare_swap(&debug->fault_writers[slot], &nobody, reporter))
			break;
	}
	if (slot < SHM_MAX_FAULTS) {
		debug->faults[slot] = *fault;
		store_release(&debug->fault_writers[slot], FAULT_COMPLETE);
	} else {
		__atomic_add_fetch(&debug->lost_faults, 1, __ATOMIC_RELAXED);
	}
	doorbell_ring(&view->header->doorbell);
}

void trace_add(const struct shm_view *view, const struct shm_trace_event *event)
{
	uint64_t number = __atomic_fetch_add(&view->debug->trace_head, 1, __ATOMIC_RELAXED);
	struct shm_trace_event *slot = &view->debug->trace[number % SHM_TRACE_EVENTS];

	store_relaxed(&slot->number, 0);
	__atomic_thread_fence(__ATOMIC_RELEASE);
	slot->kind = event->kind;
	slot->serial = event->serial;
	slot->offset = event->offset;
	slot->size = event->size;
	slot->track = event->track;
	store_release(&slot->number, number + 1);
}

bool trace_read(const struct shm_view *view, uint64_t number, struct shm_trace_event *event)
{
	const struct shm_trace_event *slot = &view->debug->trace[number % SHM_TRACE_EVENTS];

	if (load_acquire(&slot->number) != number + 1)
		return false;
	*event = load_record(slot);
	__atomic_thread_fence(__ATOMIC_ACQUIRE);
	return load_relaxed(&slot->number) == number + 1;
}

struct table {
	char *entries;
	size_t stride;
	uint32_t count;
};

#define TABLE(array) ((struct table){ (char *)(array), sizeof((array)[0]), ARRAY_SIZE(array) })

static struct shm_entry *table_at(struct table table, uint32_t number)
{
	return (struct shm_entry *)(table.entries + number * table.stride);
}

static uint64_t contents_hash(const struct shm_entry *entry, size_t size)
{
	uint64_t hash = 0;

	for (size_t at = sizeof(*entry); at < size; at += sizeof(hash)) {
		uint64_t part;

		memcpy(&part, (const char *)entry + at, sizeof(part));
		hash = mix64(hash ^ part);
	}
	return hash | 1;
}

static uint32_t table_intern(struct table table, const struct shm_entry *wanted)
{
	uint64_t hash = contents_hash(wanted, table.stride);

	for (uint32_t probe = 0; probe < MAX_PROBES; probe++) {
		uint32_t number = (uint32_t)(((hash >> 32) + probe) % (table.count - 1)) + 1;
		struct shm_entry *entry = table_at(table, number);
		uint64_t seen = load_relaxed(&entry->hash);

		if (seen != hash &&
		    (seen || (!compare_swap(&entry->hash, &seen, hash) && seen != hash)))
			continue;
		if (!load_acquire(&entry->ready)) {
			memcpy(entry + 1, wanted + 1, table.stride - sizeof(*entry));
			store_release(&entry->ready, 1);
		}
		return number;
	}
	return 0;
}

static bool table_read(struct table table, uint32_t number, struct shm_entry *copy)
{
	if (!number || number >= table.count || !load_acquire(&table_at(table, number)->ready))
		return false;
	copy_once(copy, table_at(table, number), table.stride);
	return true;
}

uint32_t site_intern(const struct shm_view *view, const struct shm_site *site)
{
	return table_intern(TABLE(view->debug->sites), (const struct shm_entry *)site);
}

uint32_t module_intern(const struct shm_view *view, const struct shm_module *module)
{
	return table_intern(TABLE(view->debug->modules), (const struct shm_entry *)module);
}

bool site_read(const struct shm_view *view, uint32_t number, struct shm_site *site)
{
	if (!view_has_debug(view) ||
	    !table_read(TABLE(view->debug->sites), number, (struct shm_entry *)site))
		return false;
	site->depth = MIN(site->depth, SHM_SITE_FRAMES);
	return true;
}

bool module_read(const struct shm_view *view, uint32_t number, struct shm_module *module)
{
	if (!view_has_debug(view) ||
	    !table_read(TABLE(view->debug->modules), number, (struct shm_entry *)module))
		return false;
	module->build_id_size = MIN(module->build_id_size, sizeof(module->build_id));
	module->path[sizeof(module->path) - 1] = '\0';
	return true;
}

/* A heap's life in the daemon: starting, resizing and stopping. */
#include "base/size.h"
#include "daemon/heap/state.h"
#include "daemon/util/log.h"

#include <errno.h>
#include <string.h>

/* Backs the first block of each arena, since only that shows which kind of pages the kernel gives,
 * if any. */
static int arenas_probe(struct heap *heap, struct failure *failure)
{
	for (uint32_t index = 0; index < heap->arenas.count; index++) {
		struct arena *arena = &heap->arenas.all[index];
		int error = arena_probe(arena);

		if (error == -EINVAL)
			return fail(failure, -ENOSYS,
				    "the kernel lacks MADV_POPULATE_WRITE; slubd needs Linux 5.14");
		if (error)
			return shortage_fail(failure, -ENOMEM,
					     heap->storage.files.path ? SHORT_OF_SPACE
								      : SHORT_OF_MEMORY,
					     "the heap's first 2 MiB");
		heap->storage.ledger.header->page_kinds[index] = (uint8_t)arena->page_kind;
	}
	return 0;
}

static void on_clients_ended(void *context)
{
	struct heap *heap = context;

	clients_collect(&heap->registry);
	reclaimer_wake(heap);
}

static int heap_start_work(struct heap *heap, struct failure *failure)
{
	sweep_common_init(&heap->sweeps, &heap->registry);

	int error = jobs_init(&heap->jobs, &heap->storage.view, heap->events, jobs_start, heap) ?: reclaimer_init(heap) ?: sweeper_init(heap) ?: auditor_init(heap) ?: expiry_init(heap) ?: doorbell_thread_start(heap);

	if (error)
		return shortage_fail_start(failure, error, "the heap's sweeps and doorbell");
	/* A debugged cache has no CPU lists, but the last daemon may have given it some. */
	for (uint32_t index = 0; index < heap->slabs.caches.count; index++)
		if (heap->storage.recovered && heap->slabs.caches.all[index].shared.debug)
			sweeper_want(heap, index);
	/* The first audit finds the quarantines, finishes what the last daemon had begun, and
	 * serves the hints left while none ran. */
	if (heap->storage.recovered) {
		reclaimer_wake(heap);
		reclaimer_want_channels(heap);
		scheduler_note_doubt(&heap->scheduler);
		scheduler_want(&heap->scheduler);
	}
	for (uint32_t index = 0; heap->storage.recovered && index < heap->arenas.count; index++)
		arena_find_leftovers(&heap->arenas.all[index]);
	return clients_watch(&heap->registry, heap->events, on_clients_ended, heap, failure);
}

/* Looks for a stored heap, and sets `storage.recovered` if there is one. */
static int heap_find(struct heap *heap, struct failure *failure)
{
	const char *directory = heap->storage.settings.backing_dir;
	struct fd_store *store = heap->storage.settings.store;

	if (!directory)
		return store ? files_enter_store(&heap->storage.files, store,
						 &heap->storage.recovered, failure)
			     : 0;

	AUTO_CLOSE int ledger = store ? store->take(store, file_name(FILE_LEDGER).text) : -1;

	if (ledger >= 0)
		return fail(failure, -EINVAL,
			    "%s holds a heap that has no --backing-dir; drop the option, or "
			    "discard that heap with: %s",
			    store->place, store->discard_command);
	return files_enter(&heap->storage.files, directory,
			   heap->storage.settings.is_private ? store : NULL,
			   &heap->storage.recovered, failure);
}

static int heap_init(struct heap *heap, const struct heap_settings *given, struct failure *failure)
{
	int error = heap_settings_complete(&heap->storage.settings, failure)
			    ?: heap_find(heap, failure);

	if (error)
		return error;
	heap->size_is_given = given->size != SETTING_UNSET;
	error = heap->storage.recovered ? heap_open_stored(heap, given, failure)
					: heap_create(heap, given, failure);
	return error ?: heap_load(heap, failure);
}

/* Returns an empty heap whose layers point to each other. heap_free() accepts it at any later stage
 * of start-up. */
static struct heap *heap_allocate(struct event_base *events, const struct heap_settings *settings)
{
	/* Most of the struct's tables stay untouched, and a transparent huge page would back them
	 * all. */
	struct heap *heap = sparse_new(1, sizeof(*heap));

	if (!heap)
		return NULL;
	heap->events = events;
	heap->storage.settings = *settings;
	heap->registry.storage = heap->slabs.storage = &heap->storage;
	heap->registry.ledger = heap->slabs.ledger = &heap->storage.ledger;
	heap->registry.view = heap->slabs.view = &heap->storage.view;
	heap->slabs.arenas = &heap->arenas;
	heap->registry.admission = &heap->admission;
	heap->registry.slabs = &heap->slabs;
	files_init(&heap->storage.files);
	topology_read(&heap->storage.topology);
	return heap;
}

int heap_open(struct heap **heapp, struct event_base *events, const struct heap_settings *settings,
	      struct failure *failure)
{
	struct heap *heap = heap_allocate(events, settings);

	if (!heap)
		return fail_metadata(failure);

	int error = heap_init(heap, settings, failure);

	if (error) {
		if (error != -EBUSY && !heap->storage.recovered)
			files_discard(&heap->storage.files);
		heap_free(heap);
		return error;
	}
	*heapp = heap;
	return 0;
}

bool heap_must_wait(struct heap *heap)
{
	return migration_must_wait(&heap->storage);
}

const char *heap_obstacle(const struct heap *heap)
{
	const char *obstacle = heap->storage.migration.obstacle.text;

	return *obstacle ? obstacle : NULL;
}

int heap_start(struct heap *heap, struct failure *failure)
{
	struct storage *storage = &heap->storage;

	if (heap_must_wait(heap))
		return fail(failure, -EBUSY, "%s", heap_obstacle(heap));

	int error = files_share(&storage->files, failure) ?: heap_restore(heap, failure);

	if (!error && !storage->recovered)
		error = arenas_probe(heap, failure) ?: files_commit(&storage->files, failure);
	if (!error && heap->size_is_given && storage->settings.size > storage_size(storage))
		error = heap_resize(heap, storage->settings.size, failure);
	if (error && !storage->recovered)
		files_discard(&storage->files);
	return error ?: heap_start_work(heap, failure);
}

/* Nobody holds a lock on a copy, so recovery has taken every client for dead. This undoes that, so
 * that objects are listed under their owners. It also thaws the slabs that clients had frozen, so
 * that they can be checked. */
static void clients_recall(struct registry *registry)
{
	struct shm_view *view = registry->view;

	for (uint32_t slot = 0; slot < view->limits->clients; slot++) {
		registry->clients.all[slot].ended = false;

		const struct ledger_client *client = client_live(registry, slot);

		view->clients[slot].owner = client ? client->owner : 0;
	}
	for (uint32_t id = 1; id < registry->slabs->runs.count; id++)
		if (word_kind(view->slabs[id].frozen_by) == HOLDER_CLIENT)
			view->slabs[id].frozen_by = 0;
}

void heap_set_contents(struct heap *heap, const struct files *stored)
{
	heap->slabs.catalog.files = stored;
}

int heap_open_offline(struct heap **heapp, struct event_base *events, struct files *copies,
		      struct failure *failure)
{
	struct heap_settings none;

	heap_settings_init(&none);

	struct heap *heap = heap_allocate(events, &none);

	if (!heap)
		return fail_metadata(failure);
	heap->storage.files = *copies;
	files_init(copies);
	heap->storage.recovered = heap->storage.offline = true;
	heap->storage.settings.hugepages = HUGEPAGES_OFF;

	int error = heap_settings_complete(&heap->storage.settings, failure)
			    ?: heap_open_stored(heap, &none, failure);

	error = error ?: heap_load(heap, failure) ?: heap_restore(heap, failure);
	if (error) {
		heap_free(heap);
		return error;
	}
	clients_recall(&heap->registry);
	sweep_common_init(&heap->sweeps, &heap->registry);
	*heapp = heap;
	return 0;
}

void heap_free(struct heap *heap)
{
	if (!heap)
		return;
	store_relaxed(&heap->sweeps.cancelled, true);
	reclaimer_deinit(&heap->reclaimer);
	lane_deinit(&heap->sweeper.lane);
	auditor_deinit(&heap->auditor);
	timer_free(heap->expiry_timer);
	doorbell_thread_stop(&heap->doorbell);
	clients_deinit(&heap->registry);
	jobs_deinit(&heap->jobs);
	arenas_deinit(&heap->arenas);
	free(heap->registry.quotas.accounts);
	usage_deinit(&heap->registry.usage);
	programs_deinit(&heap->registry.programs);
	names_deinit(&heap->registry.names);
	channels_deinit(&heap->registry.channels);
	slabs_deinit(&heap->slabs);
	view_deinit(&heap->storage.view);
	ledger_close(&heap->storage.ledger);
	files_deinit(&heap->storage.files);
	sparse_free(heap);
}

uint64_t heap_id(const struct heap *heap)
{
	return heap->storage.constants->format.heap_id;
}

void heap_note_progress(const struct heap *heap)
{
	view_note_progress(&heap->storage.view);
}

size_t heap_memory_fds(const struct heap *heap, int fds[static 1 + SHM_MAX_ARENAS])
{
	fds[0] = heap->storage.files.shared_control;
	memcpy(fds + 1, &heap->storage.files.fds[FILE_FIRST_ARENA],
	       heap->arenas.count * sizeof(*fds));
	return 1 + heap->arenas.count;
}

int heap_control_fd(const struct heap *heap)
{
	return heap->storage.files.fds[FILE_CONTROL];
}

bool heap_has_clients(const struct heap *heap)
{
	return heap->registry.clients.live;
}

bool heap_is_mapped(struct heap *heap)
{
	return files_are_mapped(&heap->storage.files);
}

void heap_watch_vacancy(struct heap *heap, void (*vacated)(void *context), void *context)
{
	heap->reclaimer.vacated = vacated;
	heap->reclaimer.vacated_context = context;
}

static const char *arena_describe_pages(const struct arena *arena)
{
	if (arena->page_kind == PAGES_HUGETLB)
		return arena->page_size == GIB ? "1 GiB hugetlb pages" : "2 MiB hugetlb pages";
	return arena->page_kind == PAGES_TRANSPARENT ? "transparent huge pages" : "small pages";
}

struct line heap_describe(const struct heap *heap)
{
	const struct arenas *arenas = &heap->arenas;
	struct line line = { "" };
	uint64_t described = 0;
	bool lacks_hugetlb = false;

	line_add(&line, "%s heap of %s (at most %s) in ",
		 heap->storage.recovered ? "recovered" : "new",
		 size_format(storage_size(&heap->storage)).text,
		 size_format(heap->storage.constants->max_size).text);
	for (uint32_t first = 0; first < arenas->count; first++) {
		const char *pages = arena_describe_pages(&arenas->all[first]);
		uint32_t nodes = 0;

		lacks_hugetlb |= arenas->all[first].lacks_hugetlb;
		if (described & bit64(first))
			continue;
		for (uint32_t index = first; index < arenas->count; index++) {
			if (strcmp(arena_describe_pages(&arenas->all[index]), pages) != 0)
				continue;
			described |= bit64(index);
			nodes++;
		}
		line_add(&line, "%s%s on %u node%s", first ? " and " : "", pages, nodes,
			 nodes > 1 ? "s" : "");
	}
	line_add(&line, "%s, backed through %s",
		 lacks_hugetlb ? " (too few hugetlb pages were free)" : "",
		 backing_uses_uring(arenas->backing) ? "io_uring" : "a thread");
	return line;
}

void heap_log_warnings(const struct heap *heap)
{
	uint32_t mismatches = 0, unlocked = 0;

	for (uint32_t index = 0; index < heap->slabs.caches.count; index++) {
		const struct ledger_cache *record = heap->slabs.caches.all[index].record;

		unlocked += heap->slabs.caches.all[index].unlocked_slabs;
		mismatches +=
			record && record->kind != SHM_CACHE_PACKED &&
			record->debug != (cache_debug_for(&heap->slabs, record) & SHM_DEBUG_STORED);
	}
	if (mismatches)
		log_warning(
			"%u caches of the stored heap keep the debug flags Z, P and U that they "
			"were created with, which --debug does not match; to change those, "
			"create the cache or the heap anew",
			mismatches);
	if (unlocked)
		log_warning("%u slabs of DMA caches could not be locked in memory again; raise "
			    "RLIMIT_MEMLOCK (LimitMEMLOCK= under systemd) and restart",
			    unlocked);
}

int heap_resize(struct heap *heap, uint64_t size, struct failure *failure)
{
	struct arenas *arenas = &heap->arenas;
	uint64_t pages = div_round_up(size, SHM_PAGE_SIZE);

	if (size > heap->storage.constants->max_size)
		return fail(failure, -EINVAL, "%s is above the heap's --max-size of %s",
			    size_format(size).text,
			    size_format(heap->storage.constants->max_size).text);
	if (pages << SHM_PAGE_SHIFT < storage_size(&heap->storage))
		return fail(failure, -EINVAL,
			    "%s is below the heap's size of %s, which can only be raised",
			    size_format(size).text, size_format(storage_size(&heap->storage)).text);

	/* Everything that can fail precedes the commit to the ledger, and no new page is handed out
	 * before that commit. */
	int error = arenas_reserve(arenas, pages, failure);

	if (error)
		return error;
	for (struct arena *arena = arenas->all; arena < arenas->all + arenas->count; arena++)
		if (arena_prepare(arena, arena_share(pages, arena->index, arenas->count)))
			return fail_metadata(failure);
	ledger_set(&heap->storage.ledger, LEDGER_SIZE_PAGES, (uint32_t)pages);
	for (struct arena *arena = arenas->all; arena < arenas->all + arenas->count; arena++)
		buddy_extend(&arena->buddy, arena_share(pages, arena->index, arenas->count));
	pools_reopen(&heap->slabs);
	return 0;
}

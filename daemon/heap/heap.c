/* A heap's life in the daemon: starting, resizing and stopping. */
#include "base/size.h"
#include "daemon/heap/state.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

/* Only real pages tell what kind the kernel gives, and whether it gives any. */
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
					     heap->files.path ? SHORT_OF_SPACE : SHORT_OF_MEMORY,
					     "the heap's first 2 MiB");
		heap->ledger.header->page_kinds[index] = (uint8_t)arena->page_kind;
	}
	return 0;
}

static int heap_start(struct heap *heap, struct failure *failure)
{
	errno = -(jobs_init(heap) ?: cycle_init(heap) ?: bell_init(heap));
	if (errno)
		return shortage_fail_start(failure, -errno, "the heap's sweep and doorbell");
	/* The first sweep reclaims, repairs the marks and serves wishes made meanwhile. */
	if (heap->recovered)
		cycle_want(heap);
	for (uint32_t index = 0; heap->recovered && index < heap->arenas.count; index++)
		arena_find_leftovers(&heap->arenas.all[index]);
	return clients_watch(heap, failure);
}

/* Finds out whether there is a heap to recover. */
static int heap_find(struct heap *heap, struct failure *failure)
{
	const char *directory = heap->settings.backing_dir;
	struct heap_store *store = heap->settings.store;

	if (!directory)
		return store ? files_enter_store(&heap->files, store, &heap->recovered, failure)
			     : 0;

	AUTO_CLOSE int ledger = store ? store->take(store, file_name(FILE_LEDGER).text) : -1;

	if (ledger >= 0)
		return fail(failure, -EINVAL,
			    "%s holds a heap that has no --backing-dir; drop the option, or "
			    "discard that heap with: %s",
			    store->place, store->discard_command);
	return files_enter(&heap->files, directory, &heap->recovered, failure);
}

static int heap_init(struct heap *heap, const struct heap_settings *given, struct failure *failure)
{
	int error = heap_settings_complete(&heap->settings, failure) ?: heap_find(heap, failure);

	if (error)
		return error;
	topology_read(&heap->topology);
	error = heap->recovered ? heap_open_stored(heap, given, failure)
				: heap_create(heap, given, failure);
	if (!error)
		error = files_share(&heap->files, failure) ?: heap_recover(heap, failure);
	if (!error && !heap->recovered)
		error = arenas_probe(heap, failure) ?: files_commit(&heap->files, failure);
	if (!error && given->size != SETTING_UNSET && heap->settings.size > heap_size(heap))
		error = heap_resize(heap, heap->settings.size, failure);
	return error ?: heap_start(heap, failure);
}

int heap_new(struct heap **heapp, struct event_base *events, const struct heap_settings *settings,
	     struct failure *failure)
{
	struct heap *heap = calloc(1, sizeof(*heap));

	if (!heap)
		return fail_metadata(failure);
	heap->events = events;
	heap->settings = *settings;
	heap->clients.locks = -1;
	files_init(&heap->files);

	int error = heap_init(heap, settings, failure);

	if (error) {
		if (error != -EBUSY && !heap->recovered)
			files_discard(&heap->files);
		heap_free(heap);
		return error;
	}
	*heapp = heap;
	return 0;
}

void heap_free(struct heap *heap)
{
	if (!heap)
		return;
	cycle_deinit(&heap->cycle);
	bell_deinit(heap);
	clients_deinit(heap);
	jobs_deinit(&heap->jobs);
	arenas_deinit(&heap->arenas);
	names_deinit(&heap->names);
	channels_deinit(&heap->channels);
	locks_deinit(heap);
	sides_deinit(heap);
	runs_deinit(heap);
	pools_deinit(heap);
	caches_deinit(&heap->caches);
	view_deinit(&heap->view);
	ledger_close(&heap->ledger);
	files_deinit(&heap->files);
	free(heap);
}

uint64_t heap_id(const struct heap *heap)
{
	return heap->constants->format.heap_id;
}

size_t heap_memory_fds(const struct heap *heap, int fds[static 1 + SHM_MAX_ARENAS])
{
	fds[0] = heap->files.shared_control;
	memcpy(fds + 1, &heap->files.fds[FILE_FIRST_ARENA], heap->arenas.count * sizeof(*fds));
	return 1 + heap->arenas.count;
}

int heap_control_fd(const struct heap *heap)
{
	return heap->files.fds[FILE_CONTROL];
}

static const char *arena_describe_pages(const struct arena *arena)
{
	if (arena->page_kind == PAGES_HUGETLB)
		return arena->page_size == GIB ? "1 GiB hugetlb pages" : "2 MiB hugetlb pages";
	return arena->page_kind == PAGES_TRANSPARENT ? "transparent huge pages" : "small pages";
}

void heap_describe(const struct heap *heap, char *text, size_t size)
{
	const struct arenas *arenas = &heap->arenas;
	FILE *out = fmemopen(text, size, "w");
	uint64_t described = 0;
	bool lacks_hugetlb = false;

	text[0] = '\0';
	if (!out)
		return;
	fprintf(out, "%s heap of %s (at most %s) in ", heap->recovered ? "recovered" : "new",
		size_format(heap_size(heap)).text, size_format(heap->constants->max_size).text);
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
		fprintf(out, "%s%s on %u node%s", first ? " and " : "", pages, nodes,
			nodes > 1 ? "s" : "");
	}
	fprintf(out, "%s, backed through %s",
		lacks_hugetlb ? " (too few hugetlb pages were free)" : "",
		backing_uses_uring(arenas->backing) ? "io_uring" : "a thread");
	fclose(out);
	text[size - 1] = '\0';
}

/* Every node is checked first, since a reservation cannot be taken back. */
static int arenas_reserve(const struct arenas *arenas, uint64_t pages, struct failure *failure)
{
	struct hugetlb_need needs[SHM_MAX_ARENAS];
	bool grows = false;

	for (uint32_t index = 0; index < arenas->count; index++) {
		needs[index] = arena_need_to_grow(&arenas->all[index],
						  arena_share(pages, index, arenas->count));
		grows |= needs[index].unreserved != 0;
	}

	int error = grows ? hugetlb_check(needs, arenas->count, failure) : 0;

	for (uint32_t index = 0; !error && index < arenas->count; index++)
		error = arena_reserve(&arenas->all[index], &needs[index], failure);
	return error;
}

int heap_resize(struct heap *heap, uint64_t size, struct failure *failure)
{
	struct arenas *arenas = &heap->arenas;
	uint64_t pages = div_round_up(size, SHM_PAGE_SIZE);

	if (size > heap->constants->max_size)
		return fail(failure, -EINVAL, "%s is above the heap's --max-size of %s",
			    size_format(size).text, size_format(heap->constants->max_size).text);
	if (pages << SHM_PAGE_SHIFT < heap_size(heap))
		return fail(failure, -EINVAL,
			    "%s is below the heap's size of %s, which can only be raised",
			    size_format(size).text, size_format(heap_size(heap)).text);

	/* All that can fail comes before the commit, and no page is handed out before it. */
	int error = arenas_reserve(arenas, pages, failure);

	if (error)
		return error;
	for (struct arena *arena = arenas->all; arena < arenas->all + arenas->count; arena++)
		if (arena_prepare(arena, arena_share(pages, arena->index, arenas->count)))
			return fail_metadata(failure);
	ledger_set(&heap->ledger, LEDGER_SIZE_PAGES, (uint32_t)pages);
	for (struct arena *arena = arenas->all; arena < arenas->all + arenas->count; arena++)
		buddy_extend(&arena->buddy, arena_share(pages, arena->index, arenas->count));
	pools_reopen(heap);
	return 0;
}

/* Bringing a heap into service from its files. A new heap goes the same way as one whose daemon was
 * killed, so recovery is never a rare path. It reads no object page, and no word of a slab that the
 * daemon had not frozen. */
#include "base/clock.h"
#include "base/size.h"
#include "daemon/heap/slab/alias.h"
#include "daemon/heap/slab/grant.h"
#include "daemon/heap/state.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

static struct failure discard_command(const struct heap *heap)
{
	struct failure command;

	if (heap->files.path)
		failure_describe(&command, "slubd --backing-dir %s --destroy", heap->files.path);
	else
		failure_describe(&command, "%s", heap->files.store->discard_command);
	return command;
}

/* Names the file and the remedy in a failure that is the file's fault. */
static int blame(const struct heap *heap, unsigned file, int error, struct failure *failure)
{
	const char *remedy = "Run the release that wrote it, or discard";
	struct failure cause;

	if (error != -EUCLEAN && error != -EPROTONOSUPPORT)
		return error;
	if (error == -EUCLEAN)
		remedy = heap->files.path ? "Restore the directory, or discard" : "Discard";
	cause = *failure;
	return fail(failure, error, "%s%s%s %s: %s; nothing was changed. %s the heap with: %s",
		    files_place(&heap->files), heap->files.path ? "/" : ": ", file_name(file).text,
		    error == -EUCLEAN ? "is damaged" : "is of another version", cause.text, remedy,
		    discard_command(heap).text);
}

static bool page_kind_is_sound(const struct heap *heap, uint32_t arena)
{
	uint8_t kind = heap->ledger.header->page_kinds[arena];
	uint64_t size = files_hugetlb_size(&heap->files, FILE_FIRST_ARENA + arena);

	return kind == PAGES_HUGETLB ? size == SHM_BLOCK_SIZE || size == GIB
				     : kind <= PAGES_TRANSPARENT && !size;
}

static bool constants_are_sound(const struct heap *heap)
{
	const struct ledger_constants *constants = heap->constants;
	const struct geometry_rules *rules = &constants->rules;
	uint64_t span = (uint64_t)constants->format.arena_count << constants->format.arena_shift;

	for (uint32_t arena = 0; arena < constants->format.arena_count; arena++)
		if (constants->nodes[arena] >= SHM_MAX_NODES || !page_kind_is_sound(heap, arena))
			return false;
	return rules->size_classes >= SIZE_CLASSES_FINE &&
	       rules->size_classes <= SIZE_CLASSES_PACKED &&
	       (constants->chunk_words == RUN_SMALL_CHUNK ||
		constants->chunk_words == RUN_HUGE_CHUNK) &&
	       rules->min_objects && rules->min_order <= rules->max_order &&
	       rules->max_order <= SHM_MAX_ORDER && heap_size(heap) >= SHM_MIN_SIZE &&
	       heap_size(heap) <= constants->max_size &&
	       constants->max_size <= MIN(span, SHM_MAX_SIZE);
}

static int fail_misfit(const struct heap *heap, const char *option, const char *stored,
		       const char *given, struct failure *failure)
{
	return fail(
		failure, -EINVAL,
		"the heap in %s was created with %s %s, which %s does not fit; drop the option, "
		"or discard the heap with: %s",
		files_place(&heap->files), option, stored, given, discard_command(heap).text);
}

static struct size_text number_format(uint64_t number)
{
	struct size_text out;

	snprintf(out.text, sizeof(out.text), "%lu", number);
	return out;
}

static struct size_text classes_format(uint64_t classes)
{
	static const struct size_text names[] = { [SIZE_CLASSES_FINE] = { "fine" },
						  [SIZE_CLASSES_KERNEL] = { "kernel" },
						  [SIZE_CLASSES_PACKED] = { "packed" } };

	return names[classes];
}

/* A --size below the present one is fine after a resize, which a restart keeps. */
static int options_check(const struct heap *heap, const struct heap_settings *given,
			 struct failure *failure)
{
	const struct ledger_constants *stored = heap->constants;
	uint64_t max_size =
		given->max_size == SETTING_UNSET ? SETTING_UNSET : heap->settings.max_size;
	const struct {
		const char *option;
		uint64_t stored, given;
		struct size_text (*format)(uint64_t value);
	} fixed[] = {
		{ "--max-size", stored->max_size, max_size, size_format },
		{ "--size-classes", stored->rules.size_classes, given->size_classes,
		  classes_format },
		{ "--min-objects", stored->rules.min_objects, given->min_objects, number_format },
		{ "--min-order", stored->rules.min_order, given->min_order, number_format },
		{ "--max-order", stored->rules.max_order, given->max_order, number_format },
	};

	for (size_t at = 0; at < ARRAY_SIZE(fixed); at++)
		if (fixed[at].given != SETTING_UNSET && fixed[at].given != fixed[at].stored)
			return fail_misfit(heap, fixed[at].option,
					   fixed[at].format(fixed[at].stored).text,
					   fixed[at].format(fixed[at].given).text, failure);
	if (given->size != SETTING_UNSET && heap->settings.size < stored->first_size)
		return fail_misfit(heap, "--size", size_format(stored->first_size).text,
				   size_format(given->size).text, failure);
	if (given->size != SETTING_UNSET && heap->settings.size > stored->max_size)
		return fail_misfit(heap, "--max-size", size_format(stored->max_size).text,
				   "this --size", failure);
	return 0;
}

static int control_open(struct heap *heap, struct failure *failure)
{
	const struct shm_format *wanted = &heap->constants->format;
	struct shm_format format;
	int error = files_open(&heap->files, FILE_CONTROL, wanted->file_size, failure);

	if (error)
		return error;
	if (pread(heap->files.fds[FILE_CONTROL], &format, sizeof(format), 0) != sizeof(format))
		return fail(failure, -EUCLEAN, "its header cannot be read");
	error = layout_check(&format, wanted->file_size, failure);
	if (!error && memcmp(&format, wanted, sizeof(format)) != 0)
		error = fail(failure, -EUCLEAN, "its header is not that of the ledger's heap");
	return error;
}

int heap_open_stored(struct heap *heap, const struct heap_settings *given, struct failure *failure)
{
	struct files *files = &heap->files;
	int error = files_open(files, FILE_LEDGER, 0, failure);

	if (!error)
		error = ledger_open(&heap->ledger, &heap->metadata, files->fds[FILE_LEDGER],
				    failure);
	if (!error) {
		heap->constants = &heap->ledger.header->constants;
		if (!constants_are_sound(heap))
			error = fail(failure, -EUCLEAN, "its header contradicts itself");
	}
	if (error)
		return blame(heap, FILE_LEDGER, error, failure);

	const struct shm_format *format = &heap->constants->format;

	error = blame(heap, FILE_CONTROL, control_open(heap, failure), failure);
	for (unsigned file = FILE_FIRST_ARENA;
	     !error && file < FILE_FIRST_ARENA + format->arena_count; file++)
		error = blame(heap, file,
			      files_open(files, file, UINT64_C(1) << format->arena_shift, failure),
			      failure);
	return error ?: options_check(heap, given, failure);
}

static void nodes_load(struct heap *heap)
{
	const struct topology *topology = &heap->topology;
	const uint16_t *nodes = heap->constants->nodes;
	uint32_t count = heap->arenas.count;

	for (uint32_t arena = 0; arena < count; arena++) {
		heap->shared_arenas[arena].node = nodes[arena];
		topology_order(topology, nodes[arena], nodes, count,
			       heap->shared_arenas[arena].nearest);
	}
	for (uint32_t node = 0; node < SHM_MAX_NODES; node++) {
		uint8_t nearest[SHM_MAX_ARENAS] = { SHM_NO_ARENA };

		if (topology->online[node])
			topology_order(topology, node, nodes, count, nearest);
		heap->arena_of_node[node] = nearest[0];
	}
	for (uint32_t cpu = 0; cpu < heap->view.cpu_count; cpu++) {
		uint8_t arena = heap->arena_of_node[topology->node_of_cpu[cpu]];

		heap->arena_of_cpu[cpu] = arena == SHM_NO_ARENA ? 0 : arena;
	}
}

static void arena_learn_pages(const struct heap *heap, struct arena *arena)
{
	bool wants_huge = heap->settings.hugepages != HUGEPAGES_OFF;
	uint64_t hugetlb_size = files_hugetlb_size(&heap->files, FILE_FIRST_ARENA + arena->index);

	if (arena->page_kind == PAGES_HUGETLB)
		arena->page_size = hugetlb_size;
	else
		arena_use_ordinary_pages(arena,
					 wants_huge && arena->page_kind == PAGES_TRANSPARENT);
	arena->lacks_hugetlb =
		wants_huge && !heap->files.path && hugetlb_size < heap->settings.hugepage_size;
}

static int arenas_load(struct heap *heap)
{
	struct arenas *arenas = &heap->arenas;
	struct shm_region page_map = heap->constants->format.regions[SHM_REGION_PAGES];
	int error = 0;

	arenas->count = heap->view.arena_count;
	arenas->release_delay = (int64_t)heap->settings.release_delay_ms * MILLISECOND;
	arenas->in_files = heap->files.path;
	arenas->progressed = jobs_progressed;
	arenas->context = heap;
	heap->metadata.places = arenas->count > 1;
	page_map.count /= arenas->count;
	for (uint32_t index = 0; !error && index < arenas->count; index++) {
		struct arena *arena = &arenas->all[index];
		uint32_t pages =
			arena_share(heap_size(heap) >> SHM_PAGE_SHIFT, index, arenas->count);

		*arena = (struct arena){
			.set = arenas,
			.index = index,
			.node = heap->constants->nodes[index],
			.page_kind = heap->ledger.header->page_kinds[index],
			.fd = heap->files.fds[FILE_FIRST_ARENA + index],
			.base = heap->view.base + ((uint64_t)index << heap->view.arena_shift),
		};
		arena_learn_pages(heap, arena);
		arena_advise(arena, UINT64_C(1) << heap->view.arena_shift);
		metadata_table_init(&heap->page_maps[index], &heap->metadata,
				    heap->files.fds[FILE_CONTROL], &page_map);
		heap->page_maps[index].node = (int)arena->node;
		page_map.offset += page_map.count * page_map.stride;
		error = arena_prepare(arena, pages);
		if (!error)
			buddy_extend(&arena->buddy, pages);
	}
	return error ?: arenas_init(arenas, heap->events);
}

static int heap_load(struct heap *heap, struct failure *failure)
{
	const struct shm_format *format = &heap->constants->format;
	int error = view_init(&heap->view, format, &heap->files.fds[FILE_CONTROL], false, failure);

	if (error)
		return error;
	heap->view.limits = &heap->limits;
	for (unsigned region = 0; region < SHM_REGIONS; region++)
		metadata_table_init(&heap->regions[region], &heap->metadata,
				    heap->files.fds[FILE_CONTROL], &format->regions[region]);
	errno = -arenas_load(heap);
	if (errno)
		return shortage_fail_start(failure, -errno, "the heap's arenas");
	nodes_load(heap);

	int (*const loads[])(struct heap *, struct failure *) = {
		tunings_load, caches_load, aliases_load, pools_load, runs_load,
		sides_load,   slabs_load,  clients_load, names_load, channels_load,
	};

	for (size_t at = 0; !error && at < ARRAY_SIZE(loads); at++)
		error = loads[at](heap, failure);
	return blame(heap, FILE_LEDGER, error, failure);
}

static int header_restore(struct heap *heap)
{
	struct shm_header *header = heap->view.header;

	if (metadata_back(&heap->metadata, heap->files.fds[FILE_CONTROL], 0, sizeof(*header),
			  METADATA_ANY_NODE))
		return -ENOMEM;
	memcpy(header->arenas, heap->shared_arenas, sizeof(header->arenas));
	memcpy(header->arena_of_cpu, heap->arena_of_cpu, sizeof(header->arena_of_cpu));
	memcpy(header->arena_of_node, heap->arena_of_node, sizeof(header->arena_of_node));
	return 0;
}

int heap_recover(struct heap *heap, struct failure *failure)
{
	int (*const restores[])(struct heap *) = {
		header_restore, faults_restore, caches_restore,	 pools_restore,	   runs_restore,
		sides_restore,	slabs_restore,	clients_restore, channels_restore,
	};
	int error = heap_load(heap, failure);

	for (size_t at = 0; !error && at < ARRAY_SIZE(restores); at++)
		if (restores[at](heap))
			error = fail_metadata(failure);
	if (error)
		return error;
	names_restore(heap);
	admission_start(heap);
	return 0;
}

/* Brings a heap into service from its files. A new heap takes the same path as one whose daemon was
 * killed, so recovery is never rare. It reads no object page, and does not scan the words of a slab
 * unless the daemon had frozen it. */
#include "base/clock.h"
#include "base/size.h"
#include "daemon/heap/state.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

static struct failure discard_command(const struct storage *storage)
{
	struct failure command;

	if (storage->files.path)
		failure_describe(&command, "slubd --backing-dir %s --destroy", storage->files.path);
	else
		failure_describe(&command, "%s", storage->files.store->discard_command);
	return command;
}

/* If `error` means that the file is damaged or of another version, adds the file's name and the
 * remedy to the failure. Returns `error`. */
static int blame(const struct storage *storage, unsigned file, int error, struct failure *failure)
{
	const char *remedy = "Run the release that wrote it, or discard";
	struct failure cause;

	if (error != -EUCLEAN && error != -EPROTONOSUPPORT)
		return error;
	if (error == -EUCLEAN)
		remedy = storage->files.path ? "Restore the directory, or discard" : "Discard";
	cause = *failure;
	return fail(failure, error, "%s%s%s %s: %s; nothing was changed. %s the heap with: %s",
		    files_place(&storage->files), storage->files.path ? "/" : ": ",
		    file_name(file).text,
		    error == -EUCLEAN ? "is damaged" : "is of another version", cause.text, remedy,
		    discard_command(storage).text);
}

static bool page_kind_is_sound(const struct storage *storage, uint32_t arena)
{
	uint8_t kind = storage->ledger.header->page_kinds[arena];
	uint64_t size = files_hugetlb_size(&storage->files, FILE_FIRST_ARENA + arena);

	return kind == PAGES_HUGETLB ? size == SHM_BLOCK_SIZE || size == GIB
				     : kind <= PAGES_TRANSPARENT && !size;
}

static bool constants_are_sound(const struct storage *storage)
{
	const struct ledger_constants *constants = storage->constants;
	const struct geometry_rules *rules = &constants->rules;
	uint64_t span = (uint64_t)constants->format.arena_count << constants->format.arena_shift;

	for (uint32_t arena = 0; arena < constants->format.arena_count; arena++)
		if (constants->nodes[arena] >= SHM_MAX_NODES || !page_kind_is_sound(storage, arena))
			return false;
	return rules->size_classes >= SIZE_CLASSES_FINE &&
	       rules->size_classes <= SIZE_CLASSES_PACKED &&
	       (constants->chunk_words == RUN_SMALL_CHUNK ||
		constants->chunk_words == RUN_HUGE_CHUNK) &&
	       rules->min_objects && rules->min_order <= rules->max_order &&
	       rules->max_order <= SHM_MAX_ORDER && storage_size(storage) >= SHM_MIN_SIZE &&
	       storage_size(storage) <= constants->max_size &&
	       constants->max_size <= MIN(span, SHM_MAX_SIZE);
}

static int fail_mismatch(const struct storage *storage, const char *option, const char *stored,
			 const char *given, struct failure *failure)
{
	return fail(
		failure, -EINVAL,
		"the heap in %s was created with %s %s, which %s does not fit; drop the option, "
		"or discard the heap with: %s",
		files_place(&storage->files), option, stored, given, discard_command(storage).text);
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

/* Checks the given options against the stored heap. --size may be below the heap's present size,
 * because a resize outlasts a restart. */
static int options_check(const struct storage *storage, const struct heap_settings *given,
			 struct failure *failure)
{
	const struct ledger_constants *stored = storage->constants;
	uint64_t max_size =
		given->max_size == SETTING_UNSET ? SETTING_UNSET : storage->settings.max_size;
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
			return fail_mismatch(storage, fixed[at].option,
					     fixed[at].format(fixed[at].stored).text,
					     fixed[at].format(fixed[at].given).text, failure);
	if (given->size != SETTING_UNSET && storage->settings.size < stored->first_size)
		return fail_mismatch(storage, "--size", size_format(stored->first_size).text,
				     size_format(given->size).text, failure);
	if (given->size != SETTING_UNSET && storage->settings.size > stored->max_size)
		return fail_mismatch(storage, "--max-size", size_format(stored->max_size).text,
				     "this --size", failure);
	return 0;
}

static int control_open(struct storage *storage, struct failure *failure)
{
	struct shm_format wanted = migration_format(&storage->ledger, storage->constants->format);
	struct shm_format format;
	int error = files_open(&storage->files, FILE_CONTROL, wanted.file_size, failure);

	if (error)
		return error;
	if (pread(storage->files.fds[FILE_CONTROL], &format, sizeof(format), 0) != sizeof(format))
		return fail(failure, -EUCLEAN, "its header cannot be read");
	format = migration_format(&storage->ledger, format);
	error = layout_check(&format, wanted.file_size, failure);
	if (!error && memcmp(&format, &wanted, sizeof(format)) != 0)
		error = fail(failure, -EUCLEAN, "its header is not that of the ledger's heap");
	return error;
}

int heap_open_stored(struct heap *heap, const struct heap_settings *given, struct failure *failure)
{
	struct files *files = &heap->storage.files;
	int error = files_open(files, FILE_LEDGER, 0, failure);

	if (!error)
		error = migration_open_ledger(&heap->storage.ledger, &heap->storage.metadata,
					      files->fds[FILE_LEDGER], failure);
	if (!error) {
		heap->storage.constants = &heap->storage.ledger.header->constants;
		if (!constants_are_sound(&heap->storage))
			error = fail(failure, -EUCLEAN, "its header contradicts itself");
	}
	if (error)
		return blame(&heap->storage, FILE_LEDGER, error, failure);

	const struct shm_format *format = &heap->storage.constants->format;

	error = blame(&heap->storage, FILE_CONTROL, control_open(&heap->storage, failure), failure);
	for (unsigned file = FILE_FIRST_ARENA;
	     !error && file < FILE_FIRST_ARENA + format->arena_count; file++)
		error = blame(&heap->storage, file,
			      files_open(files, file, UINT64_C(1) << format->arena_shift, failure),
			      failure);
	return error ?: options_check(&heap->storage, given, failure);
}

static void nodes_load(struct heap *heap)
{
	const struct topology *topology = &heap->storage.topology;
	const uint16_t *nodes = heap->storage.constants->nodes;
	uint32_t count = heap->arenas.count;

	for (uint32_t arena = 0; arena < count; arena++) {
		heap->storage.shared_arenas[arena].node = nodes[arena];
		topology_order(topology, nodes[arena], nodes, count,
			       heap->storage.shared_arenas[arena].nearest);
	}
	for (uint32_t node = 0; node < SHM_MAX_NODES; node++) {
		uint8_t nearest[SHM_MAX_ARENAS] = { SHM_NO_ARENA };

		if (topology->online[node])
			topology_order(topology, node, nodes, count, nearest);
		heap->storage.arena_of_node[node] = nearest[0];
	}
	for (uint32_t cpu = 0; cpu < heap->storage.view.cpu_count; cpu++) {
		uint8_t arena = heap->storage.arena_of_node[topology->node_of_cpu[cpu]];

		heap->storage.arena_of_cpu[cpu] = arena == SHM_NO_ARENA ? 0 : arena;
	}
}

static void arena_learn_pages(const struct storage *storage, struct arena *arena)
{
	bool wants_huge = storage->settings.hugepages != HUGEPAGES_OFF;
	uint64_t hugetlb_size =
		files_hugetlb_size(&storage->files, FILE_FIRST_ARENA + arena->index);

	if (arena->page_kind == PAGES_HUGETLB)
		arena->page_size = hugetlb_size;
	else
		arena_use_ordinary_pages(arena,
					 wants_huge && arena->page_kind == PAGES_TRANSPARENT);
	arena->lacks_hugetlb = heap_settings_want_hugetlb(&storage->settings) &&
			       hugetlb_size < storage->settings.hugepage_size;
}

static int arenas_load(struct heap *heap)
{
	struct arenas *arenas = &heap->arenas;
	struct shm_region page_map = heap->storage.constants->format.regions[SHM_REGION_PAGES];
	int error = 0;

	arenas->count = heap->storage.view.arena_count;
	arenas->release_delay = (int64_t)heap->storage.settings.release_delay_ms * MILLISECOND;
	arenas->in_files = heap->storage.files.path;
	arenas->progressed = jobs_progressed;
	arenas->context = heap;
	heap->storage.metadata.places = arenas->count > 1;
	page_map.count /= arenas->count;
	for (uint32_t index = 0; !error && index < arenas->count; index++) {
		struct arena *arena = &arenas->all[index];
		uint32_t pages = arena_share(storage_size(&heap->storage) >> SHM_PAGE_SHIFT, index,
					     arenas->count);

		*arena = (struct arena){
			.set = arenas,
			.index = index,
			.node = heap->storage.constants->nodes[index],
			.page_kind = heap->storage.ledger.header->page_kinds[index],
			.fd = heap->storage.files.fds[FILE_FIRST_ARENA + index],
			.base = heap->storage.view.base +
				((uint64_t)index << heap->storage.view.arena_shift),
		};
		arena_learn_pages(&heap->storage, arena);
		arena_advise(arena, UINT64_C(1) << heap->storage.view.arena_shift);
		metadata_table_init(&heap->storage.page_maps[index], &heap->storage.metadata,
				    heap->storage.files.fds[FILE_CONTROL], &page_map);
		heap->storage.page_maps[index].node = (int)arena->node;
		page_map.offset += page_map.count * page_map.stride;
		error = arena_prepare(arena, pages);
		if (!error)
			buddy_extend(&arena->buddy, pages);
	}
	return error ?: arenas_init(arenas, heap->events);
}

int heap_load(struct heap *heap, struct failure *failure)
{
	const struct shm_format *format = &heap->storage.constants->format;
	int error = view_init(&heap->storage.view, format, &heap->storage.files.fds[FILE_CONTROL],
			      0, failure);

	if (error)
		return error;
	heap->storage.view.limits = &heap->storage.limits;
	for (unsigned region = 0; region < SHM_REGIONS; region++)
		metadata_table_init(&heap->storage.regions[region], &heap->storage.metadata,
				    heap->storage.files.fds[FILE_CONTROL],
				    &format->regions[region]);

	struct shm_region ready_sets = layout_spare(format).ready_sets;

	metadata_table_init(&heap->storage.ready_sets, &heap->storage.metadata,
			    heap->storage.files.fds[FILE_CONTROL], &ready_sets);
	errno = -arenas_load(heap);
	if (errno)
		return shortage_fail_start(failure, -errno, "the heap's arenas");
	nodes_load(heap);

	struct slabs *slabs = &heap->slabs;
	struct registry *registry = &heap->registry;

	error = caches_load(slabs, failure) ?: aliases_load(slabs, failure) ?: pools_load(slabs, failure);
	error = error ?: runs_load(slabs, failure) ?: sides_load(slabs, failure);
	error = error ?: slabs_load(slabs, failure) ?: programs_load(registry, failure);
	error = error ?: clients_load(registry, failure) ?: names_load(registry, failure) ?: channels_load(registry, failure);
	return blame(&heap->storage, FILE_LEDGER, error, failure);
}

static int header_restore(struct storage *storage)
{
	struct shm_header *header = storage->view.header;

	if (storage_back_range(storage, 0, sizeof(*header), METADATA_ANY_NODE))
		return -ENOMEM;
	memcpy(header->arenas, storage->shared_arenas, sizeof(header->arenas));
	memcpy(header->arena_of_cpu, storage->arena_of_cpu, sizeof(header->arena_of_cpu));
	memcpy(header->arena_of_node, storage->arena_of_node, sizeof(header->arena_of_node));
	return 0;
}

int heap_restore(struct heap *heap, struct failure *failure)
{
	struct slabs *slabs = &heap->slabs;
	struct registry *registry = &heap->registry;
	int error = migration_run(&heap->storage, failure);

	if (error)
		return error;
	slabs->pools.refused = heap->storage.recovered;
	if (header_restore(&heap->storage) || faults_restore(registry) || caches_restore(slabs) ||
	    pools_restore(slabs) || runs_restore(slabs) || sides_restore(slabs) ||
	    slabs_restore(slabs) || programs_restore(registry) || channels_restore(registry) ||
	    clients_restore(registry))
		return fail_metadata(failure);
	names_restore(registry);
	admission_start(&heap->admission, &heap->storage, &heap->arenas);
	return 0;
}

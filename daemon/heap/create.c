/* Making the files and the ledger of a new heap. */
#include "daemon/heap/state.h"

#include <errno.h>
#include <sys/random.h>

/* Far from where Linux and the sanitizers put things. Each heap gets a random place in this range,
 * so that one process can map several at their own addresses. */
#define ADDRESS_FIRST (32 * TIB)
#define ADDRESS_RANGE (32 * TIB)

#define BIG_ARENA (256 * MIB)

static int constants_choose(const struct heap *heap, struct ledger_constants *constants,
			    struct failure *failure)
{
	const struct heap_settings *settings = &heap->settings;
	uint32_t arenas = heap->topology.memory_node_count;
	uint64_t largest = arena_share(settings->max_size >> SHM_PAGE_SHIFT, 0, arenas);
	uint64_t random[2];

	if (getrandom(random, sizeof(random), 0) != sizeof(random))
		return fail(failure, -errno, "cannot get random bytes for the heap's identity: %m");
	*constants = (struct ledger_constants){
		.rules = { (uint32_t)settings->size_classes, (uint32_t)settings->min_objects,
			   (uint32_t)settings->min_order, (uint32_t)settings->max_order },
		.first_size = settings->size,
		.max_size = settings->max_size,
		.chunk_words =
			settings->size / arenas < BIG_ARENA ? RUN_SMALL_CHUNK : RUN_HUGE_CHUNK,
	};
	layout_init(&constants->format, arenas, largest << SHM_PAGE_SHIFT,
		    heap->topology.cpu_count);
	constants->format.heap_id = random[0] | 1;
	constants->format.address = ADDRESS_FIRST + random[1] % (ADDRESS_RANGE / GIB) * GIB;
	for (uint32_t arena = 0; arena < arenas; arena++)
		constants->nodes[arena] = heap->topology.memory_nodes[arena];
	ledger_lay_out(constants);
	return 0;
}

/* Returns 0 if the arena has its hugetlb pages. */
static int arena_try_hugetlb(struct heap *heap, uint32_t arena, struct failure *failure)
{
	const struct shm_format *format = &heap->constants->format;
	uint32_t node = heap->constants->nodes[arena];
	uint32_t pages =
		arena_share(heap->settings.size >> SHM_PAGE_SHIFT, arena, format->arena_count);
	uint64_t needed = div_round_up(pages, SHM_BLOCK_PAGES);
	uint64_t available = topology_free_huge_pages(-1);

	if (format->arena_count > 1)
		available = MIN(available, topology_free_huge_pages((int)node));
	if (available < needed)
		return fail(
			failure, -ENOMEM,
			"node %u has %lu free hugetlb pages of 2 MiB and lacks %lu; add them to "
			"/sys/devices/system/node/node%u/hugepages/hugepages-2048kB/nr_hugepages",
			node, available, needed - available, node);

	int error = files_create(&heap->files, FILE_FIRST_ARENA + arena,
				 UINT64_C(1) << format->arena_shift, true, failure);

	if (!error && arena_reserve_huge(heap->files.fds[FILE_FIRST_ARENA + arena], pages))
		error = fail(failure, -ENOMEM, "cannot reserve %lu hugetlb pages for node %u: %m",
			     needed, node);
	return error;
}

static int arena_create(struct heap *heap, uint32_t arena, struct failure *failure)
{
	enum hugepages wish = heap->settings.hugepages;
	uint8_t *kind = &heap->ledger.header->page_kinds[arena];

	if (wish != HUGEPAGES_OFF && !heap->files.path) {
		int error = arena_try_hugetlb(heap, arena, failure);

		*kind = PAGES_HUGETLB;
		if (!error || wish == HUGEPAGES_REQUIRE)
			return error;
		heap->lacks_hugetlb = true;
	}
	*kind = wish == HUGEPAGES_OFF ? PAGES_SMALL : PAGES_TRANSPARENT;
	return files_create(&heap->files, FILE_FIRST_ARENA + arena,
			    UINT64_C(1) << heap->constants->format.arena_shift, false, failure);
}

int heap_create(struct heap *heap, struct failure *failure)
{
	struct files *files = &heap->files;
	struct ledger_constants constants = { 0 };
	int error = constants_choose(heap, &constants, failure);

	if (!error)
		error = files_create(files, FILE_LEDGER, constants.file_size, false, failure);
	if (!error)
		error = ledger_create(&heap->ledger, &heap->metadata, files->fds[FILE_LEDGER],
				      &constants, failure);
	if (error)
		return error;
	heap->constants = &heap->ledger.header->constants;
	ledger_set(&heap->ledger, LEDGER_SIZE_PAGES,
		   (uint32_t)(heap->settings.size >> SHM_PAGE_SHIFT));

	error = files_create(files, FILE_CONTROL, constants.format.file_size, false, failure);
	if (!error && (pwrite(files->fds[FILE_CONTROL], &constants.format, sizeof(constants.format),
			      0) != sizeof(constants.format) ||
		       caches_create(heap)))
		error = fail_metadata(failure);
	for (uint32_t arena = 0; !error && arena < constants.format.arena_count; arena++)
		error = arena_create(heap, arena, failure);
	return error;
}

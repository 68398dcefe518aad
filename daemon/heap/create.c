/* Makes the files and the ledger of a new heap. */
#include "daemon/heap/create.h"

#include "base/size.h"
#include "daemon/heap/memory/hugetlb.h"
#include "daemon/heap/state.h"
#include "daemon/util/log.h"
#include "shm/space.h"

#include <errno.h>
#include <sys/random.h>

#define BIG_ARENA (256 * MIB)

static bool wants_hugetlb(const struct storage *storage)
{
	return heap_settings_want_hugetlb(&storage->settings);
}

static int constants_choose(const struct storage *storage, struct ledger_constants *constants,
			    struct failure *failure)
{
	const struct heap_settings *settings = &storage->settings;
	uint32_t arenas = storage->topology.memory_node_count;
	uint64_t largest = arena_share(settings->max_size >> SHM_PAGE_SHIFT, 0, arenas);
	uint64_t least_span = wants_hugetlb(storage) ? settings->hugepage_size : 0;
	/* A user who chooses packed size classes values memory above TLB entries, so such a heap
	 * gets no huge pages for its state words. */
	bool huge_chunks = settings->size / arenas >= BIG_ARENA &&
			   settings->size_classes != SIZE_CLASSES_PACKED;
	uint64_t random[2];

	if (getrandom(random, sizeof(random), 0) != sizeof(random))
		return fail(failure, -errno, "cannot get random bytes for the heap's identity: %m");
	*constants = (struct ledger_constants){
		.rules = { (uint32_t)settings->size_classes, (uint32_t)settings->min_objects,
			   (uint32_t)settings->min_order, (uint32_t)settings->max_order },
		.first_size = settings->size,
		.max_size = settings->max_size,
		.chunk_words = huge_chunks ? RUN_HUGE_CHUNK : RUN_SMALL_CHUNK,
	};
	layout_init(&constants->format, arenas, MAX(largest << SHM_PAGE_SHIFT, least_span),
		    storage->topology.cpu_count);
	constants->format.heap_id = random[0] | 1;
	constants->format.address = space_choose_address(
		(uint64_t)arenas << constants->format.arena_shift, space_size(), random[1]);
	for (uint32_t arena = 0; arena < arenas; arena++)
		constants->nodes[arena] = storage->topology.memory_nodes[arena];
	ledger_lay_out(constants);
	return 0;
}

static struct hugetlb_need arena_need(const struct storage *storage, uint32_t arena,
				      uint64_t page_size)
{
	uint64_t share = arena_share(storage->settings.size >> SHM_PAGE_SHIFT, arena,
				     storage->topology.memory_node_count);
	uint64_t pages = div_round_up(share << SHM_PAGE_SHIFT, page_size);

	return (struct hugetlb_need){ storage->topology.memory_nodes[arena], page_size, pages,
				      pages };
}

static int arena_make_file(struct storage *storage, uint32_t arena, uint64_t hugetlb_size,
			   struct failure *failure)
{
	uint8_t ordinary =
		storage->settings.hugepages == HUGEPAGES_OFF ? PAGES_SMALL : PAGES_TRANSPARENT;

	storage->ledger.header->page_kinds[arena] = hugetlb_size ? PAGES_HUGETLB : ordinary;
	return files_create(&storage->files, FILE_FIRST_ARENA + arena,
			    UINT64_C(1) << storage->constants->format.arena_shift, hugetlb_size,
			    failure);
}

/* Tries to give the arena a hugetlb file. `needs` holds what each earlier arena has yet to take
 * from its pool, and this adds the arena's own entry. */
static int arena_try_hugetlb(struct storage *storage, uint32_t arena, uint64_t page_size,
			     struct hugetlb_need *needs, struct failure *failure)
{
	struct hugetlb_need *need = &needs[arena];
	int *fd = &storage->files.fds[FILE_FIRST_ARENA + arena];

	*need = arena_need(storage, arena, page_size);

	int error = hugetlb_check(needs, arena + 1, failure)
			    ?: arena_make_file(storage, arena, page_size, failure);

	if (!error)
		error = hugetlb_reserve(*fd, need, 0, failure)
				?: hugetlb_try_page(*fd, need, failure);
	if (error)
		fd_closep(fd);
	need->unbacked = error ? 0 : need->unbacked - 1;
	need->unreserved = 0;
	return error;
}

int create_check_hugetlb(const struct storage *storage, struct failure *failure)
{
	struct hugetlb_need needs[SHM_MAX_ARENAS];
	uint32_t count = storage->topology.memory_node_count;

	for (uint32_t arena = 0; arena < count; arena++)
		needs[arena] = arena_need(storage, arena, storage->settings.hugepage_size);
	return hugetlb_check(needs, count, failure);
}

/* Each arena takes the best pages that its node has: the size that was asked for, 2 MiB hugetlb
 * pages, or ordinary ones. */
static int arenas_create_with_fallback(struct storage *storage, struct failure *failure)
{
	uint64_t size = storage->settings.hugepage_size;
	struct hugetlb_need needs[SHM_MAX_ARENAS];
	struct failure cause, other;
	bool lacks = create_check_hugetlb(storage, &cause);
	int error = 0;

	for (uint32_t arena = 0; !error && arena < storage->constants->format.arena_count;
	     arena++) {
		if (!arena_try_hugetlb(storage, arena, size, needs, lacks ? &other : &cause))
			continue;
		lacks = true;
		if (size == SHM_BLOCK_SIZE ||
		    arena_try_hugetlb(storage, arena, SHM_BLOCK_SIZE, needs, &other))
			error = arena_make_file(storage, arena, 0, failure);
	}
	if (lacks)
		log_warning("falling back to other pages, since %s", cause.text);
	return error;
}

static int arenas_create(struct storage *storage, struct failure *failure)
{
	uint64_t size = storage->settings.hugepage_size;
	bool required = storage->settings.hugepages == HUGEPAGES_REQUIRE;
	struct hugetlb_need needs[SHM_MAX_ARENAS];
	int error = required ? create_check_hugetlb(storage, failure) : 0;

	/* Most machines have no hugetlb pool, so its absence causes no warning. */
	if (!required && wants_hugetlb(storage) &&
	    (size != SHM_BLOCK_SIZE || hugetlb_pool_exists(size)))
		return arenas_create_with_fallback(storage, failure);
	for (uint32_t arena = 0; !error && arena < storage->constants->format.arena_count; arena++)
		error = required ? arena_try_hugetlb(storage, arena, size, needs, failure)
				 : arena_make_file(storage, arena, 0, failure);
	return error;
}

/* Lowers the default size to leave a quarter of the memory for metadata and for the clients. That
 * is needless for hugetlb pages, which are set aside already, and for a file on a disk, whose pages
 * can be written out. */
static void size_fit(struct storage *storage)
{
	struct failure ignored;
	struct gauge gauge;

	if (storage->settings.hugepages == HUGEPAGES_REQUIRE ||
	    (wants_hugetlb(storage) && !create_check_hugetlb(storage, &ignored)))
		return;
	gauge_init(&gauge, "");
	gauge_measure(&gauge);
	storage->settings.size =
		MIN(storage->settings.size,
		    MAX(gauge.lowest_limit / 4 * 3 / SHM_BLOCK_SIZE, 1) * SHM_BLOCK_SIZE);
}

/* RLIMIT_FSIZE applies to the length of a sparse file, even if that is a memfd. */
static int file_limit_check(const struct ledger_constants *constants, struct failure *failure)
{
	uint64_t longest = MAX(MAX(constants->file_size, constants->format.file_size),
			       UINT64_C(1) << constants->format.arena_shift);
	uint64_t limit = soft_limit(RLIMIT_FSIZE);

	if (longest <= limit)
		return 0;
	return fail(failure, -EFBIG,
		    "slubd's file size is limited to %s, and the heap needs a sparse file; raise "
		    "RLIMIT_FSIZE (ulimit -f, or LimitFSIZE= in its unit) to %s",
		    size_format(limit).text, size_format(round_up(longest, GIB)).text);
}

int create_plan(struct storage *storage, bool fits_size, struct ledger_constants *constants,
		struct failure *failure)
{
	if (fits_size)
		size_fit(storage);
	return constants_choose(storage, constants, failure)
		       ?: file_limit_check(constants, failure);
}

int heap_create(struct heap *heap, const struct heap_settings *given, struct failure *failure)
{
	struct files *files = &heap->storage.files;
	struct ledger_constants constants = { 0 };
	bool on_disk = files->path && !file_is_in_memory(files->directory);
	int error = create_plan(&heap->storage, given->size == SETTING_UNSET && !on_disk,
				&constants, failure);

	if (!error)
		error = files_create(files, FILE_LEDGER, constants.file_size, 0, failure);
	if (!error)
		error = ledger_create(&heap->storage.ledger, &heap->storage.metadata,
				      files->fds[FILE_LEDGER], &constants, failure);
	if (error)
		return error;
	heap->storage.constants = &heap->storage.ledger.header->constants;
	ledger_set(&heap->storage.ledger, LEDGER_SIZE_PAGES,
		   (uint32_t)(heap->storage.settings.size >> SHM_PAGE_SHIFT));

	error = files_create(files, FILE_CONTROL, constants.format.file_size, 0, failure);
	if (!error && (pwrite(files->fds[FILE_CONTROL], &constants.format, sizeof(constants.format),
			      0) != sizeof(constants.format) ||
		       caches_create(&heap->slabs)))
		error = fail_metadata(failure);
	return error ?: arenas_create(&heap->storage, failure);
}

#include "shm/layout.h"

#include <errno.h>

static const uint64_t strides[SHM_REGIONS] = {
	[SHM_REGION_CACHES] = sizeof(struct shm_cache),
	[SHM_REGION_POOLS] = sizeof(struct shm_pool),
	[SHM_REGION_CLIENTS] = sizeof(struct shm_client),
	[SHM_REGION_MARKS] = sizeof(struct shm_mark_node),
	[SHM_REGION_SLABS] = sizeof(struct shm_slab),
	[SHM_REGION_PAGES] = sizeof(struct shm_page),
	[SHM_REGION_LINES] = sizeof(uint32_t),
	[SHM_REGION_WORDS] = sizeof(uint64_t),
	[SHM_REGION_SIDES] = SHM_SIDE_UNIT,
	[SHM_REGION_DEBUG] = sizeof(struct shm_debug),
	[SHM_REGION_HOLDS] = sizeof(struct shm_holds),
	[SHM_REGION_CHANNELS] = sizeof(struct shm_channel),
	[SHM_REGION_RINGS] = SHM_PAGE_SIZE,
	[SHM_REGION_SPARE] = 1,
	[SHM_REGION_CPUS] = SHM_CPU_STRIDE,
};

/* The file is sparse, so room costs only address space. A descriptor and its run of words serve one
 * length of slab for ever, so the counts have margins over what a full heap needs. */
static void regions_count(const struct shm_format *format, uint64_t counts[SHM_REGIONS])
{
	uint64_t span = (uint64_t)format->arena_count << format->arena_shift;
	uint64_t pages = span >> SHM_PAGE_SHIFT;
	uint64_t pools = (uint64_t)SHM_MAX_CACHES * format->arena_count;
	uint64_t words = MIN(span / 2 + format->arena_count * MIB, UINT64_C(1) << 32);

	counts[SHM_REGION_CACHES] = SHM_MAX_CACHES;
	counts[SHM_REGION_POOLS] = pools;
	counts[SHM_REGION_CLIENTS] = SHM_MAX_CLIENTS;
	counts[SHM_REGION_MARKS] = MIN(pools * (SHM_MARK_LEVELS + 1) + pages, UINT64_C(1) << 26);
	counts[SHM_REGION_SLABS] = MIN(4 * pages + pools, words / SHM_LINE_WORDS);
	counts[SHM_REGION_PAGES] = pages;
	counts[SHM_REGION_LINES] = words / SHM_LINE_WORDS;
	counts[SHM_REGION_WORDS] = words;
	counts[SHM_REGION_SIDES] = MIN((span / 3 + 256 * MIB) / SHM_SIDE_UNIT, UINT32_MAX);
	counts[SHM_REGION_DEBUG] = 1;
	counts[SHM_REGION_HOLDS] = SHM_MAX_CLIENTS;
	counts[SHM_REGION_CHANNELS] = SHM_MAX_CHANNELS;
	counts[SHM_REGION_RINGS] = SHM_RINGS_SIZE / SHM_PAGE_SIZE;
	counts[SHM_REGION_SPARE] = span / 32 + GIB / 2;
	counts[SHM_REGION_CPUS] = format->cpu_count;
}

void layout_init(struct shm_format *format, uint32_t arena_count, uint64_t arena_size,
		 uint32_t cpu_count)
{
	uint64_t counts[SHM_REGIONS];

	*format = (struct shm_format){
		.magic = SHM_MAGIC,
		.version = SHM_VERSION,
		.arena_count = arena_count,
		.arena_shift = log2_ceil(MAX(arena_size, SHM_BLOCK_SIZE)),
		.cpu_count = cpu_count,
		.file_size = SHM_BLOCK_SIZE,
	};
	regions_count(format, counts);
	for (unsigned name = 0; name < SHM_REGIONS; name++) {
		format->regions[name] =
			(struct shm_region){ format->file_size, strides[name], counts[name] };
		format->file_size += round_up(strides[name] * counts[name], SHM_BLOCK_SIZE);
	}
}

static _Bool layout_is_sound(const struct shm_format *format, uint64_t file_size)
{
	uint64_t counts[SHM_REGIONS];
	uint64_t end = sizeof(struct shm_header);

	if (format->file_size != file_size || !format->arena_count ||
	    format->arena_count > SHM_MAX_ARENAS || !format->cpu_count ||
	    format->cpu_count > SHM_MAX_CPUS || format->arena_shift < log2_floor(SHM_BLOCK_SIZE) ||
	    format->arena_shift > log2_floor(SHM_MAX_SIZE))
		return 0;
	regions_count(format, counts);
	for (unsigned name = 0; name < SHM_REGIONS; name++) {
		const struct shm_region *region = &format->regions[name];

		if (region->stride != strides[name] || region->count != counts[name] ||
		    region->offset % SHM_BLOCK_SIZE || region->offset < end ||
		    region->offset > file_size)
			return 0;
		end = region->offset + region->stride * region->count;
	}
	return end <= file_size;
}

int layout_check(const struct shm_format *format, uint64_t file_size, struct failure *failure)
{
	if (format->magic != SHM_MAGIC)
		return fail(failure, -EUCLEAN, "the control file's header is damaged");
	if (format->version != SHM_VERSION || format->required_features)
		return fail(failure, -EPROTONOSUPPORT,
			    "the heap has layout version %u with features %#x, and this release "
			    "knows version %u without any",
			    format->version, format->required_features, SHM_VERSION);
	if (!layout_is_sound(format, file_size))
		return fail(failure, -EUCLEAN, "the control file's table of regions is damaged");
	return 0;
}

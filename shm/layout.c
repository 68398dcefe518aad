#include "shm/layout.h"
#include "shm/footprint.h"

#include <errno.h>

struct shape {
	uint64_t stride;
	uint64_t count;
};

/* The file is sparse, so room costs only address space. A descriptor and its run of words serve one
 * length of slab for ever, so the counts have margins over what a full heap needs. */
static struct shape region_shape(const struct shm_format *format, enum shm_region_name name)
{
	uint64_t span = (uint64_t)format->arena_count << format->arena_shift;
	uint64_t pages = span >> SHM_PAGE_SHIFT;
	uint64_t pools = (uint64_t)SHM_MAX_CACHES * format->arena_count;
	uint64_t words = MIN(span / 2 + format->arena_count * MIB, UINT64_C(1) << 32);
	uint64_t marks = MIN(pools * (SHM_MARK_LEVELS + 1) + pages, UINT64_C(1) << 26);
	uint64_t slabs = MIN(4 * pages + pools, words / SHM_LINE_WORDS);
	uint64_t sides = MIN((span / 3 + 256 * MIB) / SHM_SIDE_UNIT, UINT32_MAX);
	const struct shape shapes[SHM_REGIONS] = {
		[SHM_REGION_CACHES] = { sizeof(struct shm_cache), SHM_MAX_CACHES },
		[SHM_REGION_POOLS] = { sizeof(struct shm_pool), pools },
		[SHM_REGION_CLIENTS] = { sizeof(struct shm_client), SHM_MAX_CLIENTS },
		[SHM_REGION_MARKS] = { sizeof(struct shm_mark_node), marks },
		[SHM_REGION_SLABS] = { sizeof(struct shm_slab), slabs },
		[SHM_REGION_PAGES] = { sizeof(struct shm_page), pages },
		[SHM_REGION_LINES] = { sizeof(uint32_t), words / SHM_LINE_WORDS },
		[SHM_REGION_WORDS] = { sizeof(uint64_t), words },
		[SHM_REGION_SIDES] = { SHM_SIDE_UNIT, sides },
		[SHM_REGION_DEBUG] = { sizeof(struct shm_debug), 1 },
		[SHM_REGION_HOLDS] = { sizeof(struct shm_holds), SHM_MAX_CLIENTS },
		[SHM_REGION_CHANNELS] = { sizeof(struct shm_channel), SHM_MAX_CHANNELS },
		[SHM_REGION_RINGS] = { SHM_PAGE_SIZE, SHM_RINGS_SIZE / SHM_PAGE_SIZE },
		[SHM_REGION_SPARE] = { 1, span / 32 + GIB / 2 },
		[SHM_REGION_CPUS] = { SHM_CPU_STRIDE, format->cpu_count },
	};

	return shapes[name];
}

static struct shm_region region_append(uint64_t *end, struct shape shape)
{
	struct shm_region region = { *end, shape.stride, shape.count };

	*end += round_up(shape.stride * shape.count, SHM_BLOCK_SIZE);
	return region;
}

struct shm_spare layout_spare(const struct shm_format *format)
{
	uint64_t footprint = footprint_size(format->regions[SHM_REGION_WORDS].count);
	uint64_t end = format->regions[SHM_REGION_SPARE].offset;
	struct shm_spare spare;

	spare.programs = region_append(
		&end, (struct shape){ sizeof(struct shm_program), SHM_MAX_PROGRAMS + 1 });
	spare.ready_sets = region_append(
		&end, (struct shape){ sizeof(struct shm_ready_set), SHM_MAX_CLIENTS });
	spare.footprints = region_append(
		&end, (struct shape){ round_up(footprint, SHM_PAGE_SIZE), SHM_MAX_CLIENTS + 1 });
	return spare;
}

void layout_init(struct shm_format *format, uint32_t arena_count, uint64_t arena_size,
		 uint32_t cpu_count)
{
	*format = (struct shm_format){
		.magic = SHM_MAGIC,
		.version = SHM_VERSION,
		.arena_count = arena_count,
		.arena_shift = log2_ceil(MAX(arena_size, SHM_BLOCK_SIZE)),
		.cpu_count = cpu_count,
		.file_size = SHM_BLOCK_SIZE,
	};
	for (unsigned name = 0; name < SHM_REGIONS; name++)
		format->regions[name] =
			region_append(&format->file_size, region_shape(format, name));
}

static _Bool layout_is_sound(const struct shm_format *format, uint64_t file_size)
{
	uint64_t end = sizeof(struct shm_header);

	if (format->file_size != file_size || !format->arena_count ||
	    format->arena_count > SHM_MAX_ARENAS || !format->cpu_count ||
	    format->cpu_count > SHM_MAX_CPUS || format->arena_shift < log2_floor(SHM_BLOCK_SIZE) ||
	    format->arena_shift > log2_floor(SHM_MAX_SIZE))
		return 0;
	for (unsigned name = 0; name < SHM_REGIONS; name++) {
		const struct shm_region *region = &format->regions[name];
		struct shape shape = region_shape(format, name);

		if (region->stride != shape.stride || region->count != shape.count ||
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

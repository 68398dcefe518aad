#include "daemon/heap/store/settings.h"

#include "base/size.h"
#include "shm/name.h"

#include <errno.h>

#define DEFAULT_SIZE (4 * GIB)

enum {
	DEFAULT_MIN_OBJECTS = 32,
	DEFAULT_MIN_ORDER = 3,
	DEFAULT_MAX_ORDER = 6,
	DEFAULT_RELEASE_DELAY_MS = 10000,
	DEFAULT_QUARANTINE_MS = 1000,
	DEFAULT_DMA_QUARANTINE_MS = 30000, /* the time that Linux gives a disk for a request */
	MAX_QUARANTINE_MS = 24 * 3600 * 1000,
	MAX_RELEASE_DELAY_MS = 7 * 24 * 3600 * 1000,
};

void heap_settings_init(struct heap_settings *settings)
{
	*settings = (struct heap_settings){
		.size = SETTING_UNSET,
		.max_size = SETTING_UNSET,
		.size_classes = SETTING_UNSET,
		.min_objects = SETTING_UNSET,
		.min_order = SETTING_UNSET,
		.max_order = SETTING_UNSET,
		.min_partial = SETTING_UNSET,
		.cpu_partial = SETTING_UNSET,
		.release_delay_ms = SETTING_UNSET,
		.quarantine_ms = SETTING_UNSET,
		.dma_quarantine_ms = SETTING_UNSET,
		.hugepage_size = SETTING_UNSET,
	};
}

static void setting_default(uint64_t *setting, uint64_t value)
{
	if (*setting == SETTING_UNSET)
		*setting = value;
}

static int size_check(const char *option, uint64_t size, struct failure *failure)
{
	if (size == SETTING_UNSET || (size >= SHM_MIN_SIZE && size <= SHM_MAX_SIZE))
		return 0;
	return fail(failure, -EINVAL, "%s is %s, and must be from %s to %s", option,
		    size_format(size).text, size_format(SHM_MIN_SIZE).text,
		    size_format(SHM_MAX_SIZE).text);
}

static int ranges_check(const struct heap_settings *settings, struct failure *failure)
{
	const struct {
		const char *option;
		uint64_t value, least, most;
	} ranges[] = {
		{ "--size-classes", settings->size_classes, SIZE_CLASSES_FINE,
		  SIZE_CLASSES_PACKED },
		{ "--min-objects", settings->min_objects, 1, SHM_MAX_SLAB_OBJECTS },
		{ "--min-order", settings->min_order, 0, SHM_MAX_ORDER },
		{ "--max-order", settings->max_order, 0, SHM_MAX_ORDER },
		{ "--min-partial", settings->min_partial, 0, MAX_MIN_PARTIAL },
		{ "--cpu-partial", settings->cpu_partial, 0, SHM_MAX_LIST_OBJECTS },
		{ "--release-delay, in ms,", settings->release_delay_ms, 0, MAX_RELEASE_DELAY_MS },
		{ "--quarantine, in ms,", settings->quarantine_ms, 0, MAX_QUARANTINE_MS },
		{ "--dma-quarantine, in ms,", settings->dma_quarantine_ms, 0, MAX_QUARANTINE_MS },
	};

	for (size_t at = 0; at < ARRAY_SIZE(ranges); at++)
		if (ranges[at].value != SETTING_UNSET &&
		    (ranges[at].value < ranges[at].least || ranges[at].value > ranges[at].most))
			return fail(failure, -EINVAL, "%s is %lu, and must be from %lu to %lu",
				    ranges[at].option, ranges[at].value, ranges[at].least,
				    ranges[at].most);
	return size_check("--size", settings->size, failure)
		       ?: size_check("--max-size", settings->max_size, failure);
}

static bool packed_are_debugged(const struct heap_settings *settings)
{
	uint32_t sizes[GEOMETRY_MAX_CLASSES];

	for (uint32_t at = geometry_classes(SIZE_CLASSES_PACKED, sizes); at--;)
		if (debug_flags_for(&settings->debug,
				    name_of_class(SIZE_CLASSES_PACKED, sizes[at]).text) &
		    SHM_DEBUG_STORED)
			return true;
	return false;
}

int heap_settings_complete(struct heap_settings *settings, struct failure *failure)
{
	int error =
		ranges_check(settings, failure) ?: debug_settings_check(&settings->debug, failure);

	if (error)
		return error;
	setting_default(&settings->size, MIN(DEFAULT_SIZE, settings->max_size));
	setting_default(&settings->max_size, MIN(4 * settings->size, SHM_MAX_SIZE));
	setting_default(&settings->size_classes, SIZE_CLASSES_FINE);
	setting_default(&settings->min_objects, DEFAULT_MIN_OBJECTS);
	setting_default(&settings->min_order, MIN(DEFAULT_MIN_ORDER, settings->max_order));
	setting_default(&settings->max_order, MAX(DEFAULT_MAX_ORDER, settings->min_order));
	setting_default(&settings->release_delay_ms, DEFAULT_RELEASE_DELAY_MS);
	setting_default(&settings->quarantine_ms, DEFAULT_QUARANTINE_MS);
	setting_default(&settings->dma_quarantine_ms, DEFAULT_DMA_QUARANTINE_MS);
	setting_default(&settings->hugepage_size, SHM_BLOCK_SIZE);
	settings->size = round_up(settings->size, SHM_PAGE_SIZE);
	settings->max_size = round_up(settings->max_size, SHM_PAGE_SIZE);

	if (settings->size > settings->max_size)
		return fail(failure, -EINVAL, "--size %s is above --max-size %s",
			    size_format(settings->size).text, size_format(settings->max_size).text);
	if (settings->min_order > settings->max_order)
		return fail(failure, -EINVAL, "--min-order %lu is above --max-order %lu",
			    settings->min_order, settings->max_order);
	if (settings->hugepage_size != SHM_BLOCK_SIZE && settings->hugepage_size != GIB)
		return fail(failure, -EINVAL, "--hugepage-size is %s, and must be 2 MiB or 1 GiB",
			    size_format(settings->hugepage_size).text);
	if (settings->size_classes == SIZE_CLASSES_PACKED && packed_are_debugged(settings))
		return fail(failure, -EINVAL,
			    "packed objects have no room for --debug Z, P or U; debug with "
			    "--size-classes fine, or name only your own caches");
	if (settings->backing_dir && settings->hugepages == HUGEPAGES_REQUIRE)
		return fail(failure, -EINVAL,
			    "--hugepages require needs hugetlb pages, which files under "
			    "--backing-dir cannot have; drop one of the two");
	return 0;
}

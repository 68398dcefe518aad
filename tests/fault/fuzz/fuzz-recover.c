/* Damages a stored heap and recovers it. A refusal must name the remedy and change nothing. A heap
 * that opens must bear a sweep, a check, growth, the reports and a shrink, and then open again.
 *
 * The input is a list of struct edit. $FUZZ_HEAP is a directory that holds a sound heap; its files
 * are overwritten. */
#include "daemon/report/report.h"
#include "shm/guard.h"
#include "tests/fault/fuzz/image.h"
#include "tests/fault/fuzz/rig.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>

enum target {
	TARGET_RECORD,
	TARGET_COUNTER,
	TARGET_LEDGER_HEADER,
	TARGET_REGION,
	TARGET_CONTROL_HEADER,
	TARGET_LENGTH,
	TARGETS,
};

enum {
	/* Recomputes the checksum, so that the checks behind it are reached. */
	EDIT_SEAL = 1 << 0,
	EDIT_PENDING = 1 << 1, /* the state that a record is sealed with */
	EDIT_CLONE = 1 << 2,   /* a record starts as a copy of the one before */
	EDIT_ADD = 1 << 3,     /* to what is there, instead of replacing it */
	EDIT_WIDTH_SHIFT = 4,  /* two bits: 1, 2, 4 or 8 bytes */
	MAX_EDITS = 32,
};

/* Each number is taken modulo what there is. */
struct edit {
	uint8_t target;
	uint8_t flags;
	uint16_t part; /* table, counter, region or file */
	uint16_t index;
	uint16_t offset;
	uint64_t value;
};

static struct file {
	unsigned number;
	int fd;
	struct image sound;
} files[] = { { .number = FILE_LEDGER },
	      { .number = FILE_CONTROL },
	      { .number = FILE_FIRST_ARENA } };

static struct file *const ledger_file = &files[0];
static struct file *const control_file = &files[1];
static struct heap_settings settings;

static bool page_has_zone(const struct image_page *page, uint8_t pattern)
{
	uint64_t zone = UINT64_MAX / UINT8_MAX * pattern;

	return memmem(page->bytes, sizeof(page->bytes), &zone, sizeof(zone));
}

/* The daemon reads only objects that have red zones. Writing the others would slow every run. */
static void arena_thin(struct image *arena)
{
	size_t kept = 0;

	for (const struct image_page *page = arena->pages; page < arena->pages + arena->count;
	     page++)
		if (page_has_zone(page, RED_ZONE_FREE) || page_has_zone(page, RED_ZONE_LIVE))
			arena->pages[kept++] = *page;
	arena->count = kept;
}

static void files_load(void)
{
	heap_settings_init(&settings);
	settings.backing_dir = getenv("FUZZ_HEAP");
	require(settings.backing_dir, "run this through tests/fault/fuzz/run");

	AUTO_CLOSE int directory = open(settings.backing_dir, O_RDONLY | O_DIRECTORY);

	for (struct file *file = files; file < files + ARRAY_SIZE(files); file++) {
		file->fd = openat(directory, file_name(file->number).text, O_RDWR);
		require(file->fd >= 0, "%m");
		image_init(&file->sound, file->fd);
		if (file->number == FILE_FIRST_ARENA)
			arena_thin(&file->sound);
	}
}

static void bytes_edit(void *bytes, size_t size, const struct edit *edit)
{
	size_t offset = edit->offset % size;
	size_t width = MIN((size_t)1 << (edit->flags >> EDIT_WIDTH_SHIFT & 3), size - offset);
	uint64_t value = 0;

	if (edit->flags & EDIT_ADD)
		memcpy(&value, (char *)bytes + offset, width);
	value += edit->value;
	memcpy((char *)bytes + offset, &value, width);
}

static void record_edit(struct ledger *ledger, const struct edit *edit)
{
	enum ledger_table table = edit->part % LEDGER_TABLES;
	const struct shm_region *region = &ledger->tables[table].region;

	if (!region->count || !region->stride)
		return;

	uint32_t index = (uint32_t)(edit->index %
				    MIN(ledger_get(ledger, table) + UINT64_C(1), region->count));
	void *record = ledger_at(ledger, table, index);

	if (edit->flags & EDIT_CLONE && index)
		memcpy(record, ledger_at(ledger, table, index - 1), region->stride);
	bytes_edit(record, region->stride, edit);
	if (!(edit->flags & EDIT_SEAL))
		return;
	ledger_commit(ledger, table, index, record,
		      edit->flags & EDIT_PENDING ? LEDGER_PENDING : LEDGER_LIVE);
	if (index == ledger_get(ledger, table))
		ledger_set(ledger, table, index + 1);
}

static void counter_edit(struct ledger *ledger, const struct edit *edit)
{
	unsigned counter = edit->part % LEDGER_COUNTERS;

	bytes_edit(&ledger->header->counters[counter], sizeof(uint32_t), edit);
	if (edit->flags & EDIT_SEAL)
		ledger_set(ledger, counter, ledger_get(ledger, counter));
}

/* Takes the seal from a new ledger with those constants. The control file gets their format. */
static void header_seal(struct ledger_header *header)
{
	AUTO_CLOSE int fd = memfd_create("ledger", 0);
	struct metadata metadata = { 0 };
	struct ledger scratch = { 0 };
	struct failure failure;

	require(fd >= 0 && !ftruncate(fd, SHM_PAGE_SIZE), "%m");
	if (!ledger_create(&scratch, &metadata, fd, &header->constants, &failure))
		header->seal = scratch.header->seal;
	ledger_close(&scratch);
	require(pwrite(control_file->fd, &header->constants.format, sizeof(struct shm_format), 0) >
			0,
		"%m");
}

static void control_edit(const struct shm_region *region, const struct edit *edit)
{
	off_t offset = (off_t)(region->offset + edit->index % region->count * region->stride +
			       edit->offset % region->stride);
	struct edit whole = { .flags = edit->flags, .value = edit->value };
	uint64_t bytes = 0;

	require(pread(control_file->fd, &bytes, sizeof(bytes), offset) > 0, "%m");
	bytes_edit(&bytes, sizeof(bytes), &whole);
	require(pwrite(control_file->fd, &bytes, sizeof(bytes), offset) > 0, "%m");
}

static void body_edit(struct ledger *ledger, const struct edit *edit)
{
	const struct shm_region *regions = ledger->header->constants.format.regions;

	if (edit->target == TARGET_RECORD)
		record_edit(ledger, edit);
	else if (edit->target == TARGET_COUNTER)
		counter_edit(ledger, edit);
	else if (edit->target == TARGET_REGION)
		control_edit(&regions[edit->part % SHM_REGIONS], edit);
	else if (edit->target == TARGET_CONTROL_HEADER)
		control_edit(&(struct shm_region){ 0, sizeof(struct shm_header), 1 }, edit);
}

static void header_edit(struct ledger_header *header, const struct edit *edit)
{
	if (edit->target != TARGET_LEDGER_HEADER)
		return;
	bytes_edit(header, sizeof(*header), edit);
	if (edit->flags & EDIT_SEAL)
		header_seal(header);
}

static void length_edit(const struct edit *edit)
{
	const struct file *file = &files[edit->part % ARRAY_SIZE(files)];
	uint64_t whole = (uint64_t)file->sound.length;
	uint64_t length = (edit->flags & EDIT_ADD ? whole : 0) + edit->value;

	if (edit->target == TARGET_LENGTH)
		require(!ftruncate(file->fd, (off_t)(length % (2 * whole))), "%m");
}

/* The header and the lengths come last, since the other edits find their places by them. */
static void files_damage(const struct edit *edits, size_t count)
{
	struct ledger ledger = { .size = (size_t)ledger_file->sound.length };

	for (size_t at = 0; at < ARRAY_SIZE(files); at++)
		image_write(&files[at].sound, files[at].fd);
	ledger.header =
		mmap(NULL, ledger.size, PROT_READ | PROT_WRITE, MAP_SHARED, ledger_file->fd, 0);
	require(ledger.header != MAP_FAILED, "%m");
	for (size_t at = 0; at < count; at++)
		body_edit(&ledger, &edits[at]);
	for (size_t at = 0; at < count; at++)
		header_edit(ledger.header, &edits[at]);
	ledger_close(&ledger);
	for (size_t at = 0; at < count; at++)
		length_edit(&edits[at]);
}

static void reports_render(struct heap *heap)
{
	static const char *const paths[] = {
		"slabinfo", "channels",	       "buddyinfo",	     "objects",
		"names",    "slab/kmalloc-64", "slab/kmalloc-64/map"
	};

	for (size_t at = 0; at < ARRAY_SIZE(paths); at++) {
		struct query_request request = { .path = { paths[at], strlen(paths[at]) } };
		struct query_result result = { 0 };
		struct report_sources sources = { 0 };
		struct report report;
		int error;

		require(!report_init(&report, &request, &result.failure), "%s",
			result.failure.text);
		report.sources = &sources;
		do
			error = report_gather(&report, heap, 0, &result.failure);
		while (error == -EINPROGRESS);
		if (!error)
			report_render(&report, &result);
		free(result.text);
		report_deinit(&report);
		trend_deinit(&sources.trend);
	}
}

static void heap_exercise(struct rig *rig, bool undamaged)
{
	struct heap_job shrink = { .kind = HEAP_JOB_SHRINK, .shrink.every_cache = true };
	struct heap_credentials credentials = { .command = "fuzzer" };
	struct heap_cache_spec spec = { .name = { "new", 3 }, .size = 72 };
	struct heap_identity identity = { .lock_fd = -1 };
	struct heap_cache_id id;
	struct failure failure;
	uint64_t ref;

	rig_check(rig, undamaged);
	heap_attach(rig->heap, &credentials, &identity, &failure);
	heap_lookup(rig->heap, (struct heap_name){ "root", 4 }, &ref, &failure);
	if (!heap_cache_open(rig->heap, &spec, &id, &failure))
		rig_grow(rig, id.index);
	rig_grow(rig, SHM_LARGE_CACHE);
	rig_grow(rig, rig->heap->slabs.caches.class_count + 1);
	reports_render(rig->heap);
	rig_run(rig, &shrink);
	fd_closep(&identity.lock_fd);
}

static void refusal_verify(int error, const struct failure *failure, const struct image *before)
{
	require(error == -EUCLEAN || error == -EPROTONOSUPPORT, "%s", failure->text);
	require(strstr(failure->text, "--destroy"), "%s", failure->text);
	for (size_t at = 0; at < ARRAY_SIZE(files); at++)
		require(image_matches(&before[at], files[at].fd), "%s has changed, despite: %s",
			file_name(files[at].number).text, failure->text);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
	struct edit edits[MAX_EDITS];
	size_t count = MIN(length / sizeof(*edits), MAX_EDITS);
	struct image before[ARRAY_SIZE(files)];
	struct failure failure;
	struct rig rig;

	if (!settings.backing_dir)
		files_load();
	for (size_t at = 0; at < count; at++) {
		memcpy(&edits[at], bytes + at * sizeof(*edits), sizeof(*edits));
		edits[at].target %= TARGETS;
	}
	files_damage(edits, count);
	for (size_t at = 0; at < ARRAY_SIZE(files); at++)
		image_init(&before[at], files[at].fd);

	int error = rig_init(&rig, &settings, &failure);

	require(count || !error, "%s", failure.text);
	if (!error) {
		heap_exercise(&rig, !count);
		rig_deinit(&rig);
		require(!rig_init(&rig, &settings, &failure), "%s", failure.text);
	}
	rig_deinit(&rig);
	if (error)
		refusal_verify(error, &failure, before);
	for (size_t at = 0; at < ARRAY_SIZE(files); at++)
		image_deinit(&before[at]);
	return 0;
}

#include "daemon/inspect/offline.h"

#include <assert.h>
#include <errno.h>
#include <event2/event.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/stat.h>

enum {
	LARGEST_RECORD = 1024,
};

static const struct table {
	const char *record;
	bool dispensable;
} tables[LEDGER_TABLES] = {
	[LEDGER_CACHES] = { "cache", true },	  [LEDGER_CLIENTS] = { "client", true },
	[LEDGER_PROGRAMS] = { "program", false }, [LEDGER_NAMES] = { "name", true },
	[LEDGER_LEAVES] = { "leaf", false },	  [LEDGER_RUNS] = { "run", false },
	[LEDGER_SLABS] = { "slab", true },	  [LEDGER_TUNINGS] = { "tuning", true },
	[LEDGER_SIDES] = { "side room", false },  [LEDGER_CHANNELS] = { "channel", true },
	[LEDGER_ALIASES] = { "alias", true },	  [LEDGER_COMMANDS] = { "command", true },
	[LEDGER_RENAMES] = { "rename", true },
};

/* Turns a file's damage into a finding, and leaves any other error. */
static int damage_note(struct offline_heap *offline, unsigned file, int error,
		       const struct failure *failure)
{
	if (error != -EUCLEAN)
		return error;
	offline_note(offline, "%s is damaged: %s", file_name(file).text, failure->text);
	return 0;
}

/* Holes are skipped, since the files span far more than they hold. */
static int data_copy(int from, int to, off_t size)
{
	for (off_t at = 0; (at = lseek(from, at, SEEK_DATA)) >= 0;) {
		off_t end = lseek(from, at, SEEK_HOLE);

		if (end < 0 || lseek(to, at, SEEK_SET) < 0)
			return -errno;

		off_t wanted = MIN(end, size) - at;
		ssize_t sent = wanted > 0 ? sendfile(to, from, &at, (size_t)wanted) : 0;

		if (sent <= 0)
			return sent ? -errno : 0;
	}
	return errno == ENXIO ? 0 : -errno;
}

/* Gives the heap a file in memory, with the stored file's data if `from` is not -1. */
static int copy_make(struct offline_heap *offline, unsigned file, int from, uint64_t size,
		     struct failure *failure)
{
	struct files *files = &offline->copies;
	int error = files_create(files, file, size, 0, failure);

	if (error || from < 0)
		return error;
	errno = -data_copy(from, files->fds[file], (off_t)size);
	return errno ? fail(failure, -errno, "cannot copy %s/%s to memory: %m",
			    offline->stored.path, file_name(file).text)
		     : 0;
}

static int ledger_copy(struct offline_heap *offline, struct failure *failure)
{
	struct stat status;
	int error = files_open(&offline->stored, FILE_LEDGER, 0, failure);
	int fd = offline->stored.fds[FILE_LEDGER];

	if (!error && fstat(fd, &status) < 0)
		return fail(failure, -errno, "cannot read the ledger: %m");
	if (!error)
		error = copy_make(offline, FILE_LEDGER, fd, (uint64_t)status.st_size, failure);
	if (!error)
		error = migration_open_ledger(&offline->ledger, &offline->metadata,
					      offline->copies.fds[FILE_LEDGER], failure);
	if (error == -EPROTONOSUPPORT) {
		struct failure cause = *failure;

		return fail(failure, error,
			    "%s/ledger is of another version: %s; inspect it with the "
			    "release that wrote it",
			    offline->stored.path, cause.text);
	}
	return damage_note(offline, FILE_LEDGER, error, failure);
}

/* Notes each damaged record, and removes it from the ledger's copy, so that the rest can be loaded.
 * A record stays if the places of others depend on it, and the load then fails. */
static void table_salvage(struct offline_heap *offline, enum ledger_table table)
{
	struct ledger *ledger = &offline->ledger;
	uint64_t record[LARGEST_RECORD / sizeof(uint64_t)];

	assert(ledger->tables[table].region.stride <= sizeof(record));
	for (uint32_t index = 0; index < ledger_get(ledger, table); index++) {
		if (ledger_read(ledger, table, index, record) != LEDGER_DAMAGED)
			continue;
		offline_note(offline, "the ledger's record of %s %u is damaged%s",
			     tables[table].record ?: "item", index,
			     tables[table].dispensable ? ", and is left out" : "");
		if (tables[table].dispensable)
			ledger_erase(ledger, table, index);
		else if (table == LEDGER_PROGRAMS)
			ledger_commit(ledger, table, index,
				      &(struct ledger_program){ .command = "?" }, LEDGER_LIVE);
	}
}

static void orphans_drop(struct offline_heap *offline)
{
	struct ledger *ledger = &offline->ledger;
	struct ledger_slab slab;
	struct ledger_alias alias;
	uint32_t dropped = 0;

	for (uint32_t id = 0; id < ledger_get(ledger, LEDGER_SLABS); id++) {
		if (ledger_read(ledger, LEDGER_SLABS, id, &slab) != LEDGER_LIVE ||
		    ledger_is_used(ledger, LEDGER_CACHES, slab.cache))
			continue;
		ledger_erase(ledger, LEDGER_SLABS, id);
		dropped++;
	}
	for (uint32_t slot = 0; slot < ledger_get(ledger, LEDGER_ALIASES); slot++) {
		if (ledger_read(ledger, LEDGER_ALIASES, slot, &alias) != LEDGER_LIVE ||
		    ledger_is_used(ledger, LEDGER_CACHES, alias.cache))
			continue;
		ledger_erase(ledger, LEDGER_ALIASES, slot);
		dropped++;
	}
	if (dropped)
		offline_note(offline, "slabs and aliases without a cache are left out: %u",
			     dropped);
}

static bool control_matches(const struct ledger *ledger, int control)
{
	struct shm_format wanted = migration_format(ledger, ledger->header->constants.format);
	struct shm_format format;

	if (pread(control, &format, sizeof(format), 0) != sizeof(format))
		return false;
	format = migration_format(ledger, format);
	return memcmp(&format, &wanted, sizeof(format)) == 0;
}

static int control_copy(struct offline_heap *offline, struct failure *failure)
{
	const struct shm_format *wanted = &offline->ledger.header->constants.format;
	int damage = files_open(&offline->stored, FILE_CONTROL, wanted->file_size, failure);
	int error = damage_note(offline, FILE_CONTROL, damage, failure)
			    ?: copy_make(offline, FILE_CONTROL, offline->stored.fds[FILE_CONTROL],
					 wanted->file_size, failure);
	int copy = offline->copies.fds[FILE_CONTROL];

	if (error)
		return error;
	if (!damage && !control_matches(&offline->ledger, copy))
		offline_note(offline, "%s is damaged: its header is not that of the ledger's heap",
			     file_name(FILE_CONTROL).text);
	if (pwrite(copy, wanted, sizeof(*wanted), 0) != sizeof(*wanted))
		return fail(failure, -ENOMEM, "no memory for a copy of the control file");
	return 0;
}

/* Recovery maps its files shared, so it gets blank ones. */
static int arenas_open(struct offline_heap *offline, struct failure *failure)
{
	const struct shm_format *format = &offline->ledger.header->constants.format;
	uint64_t size = UINT64_C(1) << format->arena_shift;
	int error = 0;

	offline->has_contents = true;
	for (unsigned file = FILE_FIRST_ARENA;
	     !error && file < FILE_FIRST_ARENA + format->arena_count; file++) {
		error = files_open(&offline->stored, file, size, failure);
		offline->has_contents &= !error;
		error = damage_note(offline, file, error, failure)
				?: copy_make(offline, file, -1, size, failure);
	}
	return error;
}

static int arenas_map(struct offline_heap *offline, struct failure *failure)
{
	const struct shm_view *view = heap_registry(offline->heap)->view;
	uint64_t size = UINT64_C(1) << view->arena_shift;

	for (uint32_t arena = 0; offline->has_contents && arena < view->arena_count; arena++) {
		char *base = view->base + arena * size;

		if (mmap(base, size, PROT_READ | PROT_WRITE,
			 MAP_PRIVATE | MAP_FIXED | MAP_NORESERVE,
			 offline->stored.fds[FILE_FIRST_ARENA + arena], 0) == MAP_FAILED)
			return fail(failure, -errno, "cannot map the heap's arenas: %m");
		madvise(base, size, MADV_DONTDUMP);
	}
	return 0;
}

static int offline_load(struct offline_heap *offline, struct failure *failure)
{
	/* Messages name the directory, though the heap reads the copies. */
	offline->copies.path = offline->stored.path;

	int error = heap_open_offline(&offline->heap, offline->events, &offline->copies, failure);

	if (error == -EUCLEAN) {
		offline_note(offline, "%s", failure->text);
		return 0;
	}
	offline->loaded = !error;
	if (!error)
		heap_set_contents(offline->heap,
				  offline->has_contents && !offline_clients_run(offline)
					  ? &offline->stored
					  : NULL);
	return error ?: arenas_map(offline, failure);
}

int offline_init(struct offline_heap *offline, const char *directory, struct failure *failure)
{
	*offline = (struct offline_heap){ .events = event_base_new() };
	files_init(&offline->stored);
	files_init(&offline->copies);
	if (!offline->events)
		return fail(failure, -ENOMEM, "no memory to inspect the heap");

	int error = files_enter_to_read(&offline->stored, directory, failure)
			    ?: ledger_copy(offline, failure);

	if (error || !offline->ledger.header)
		return error;
	for (enum ledger_table table = 0; table < LEDGER_TABLES; table++)
		table_salvage(offline, table);
	orphans_drop(offline);
	return control_copy(offline, failure) ?: arenas_open(offline, failure)
					       ?: offline_load(offline, failure);
}

void offline_deinit(struct offline_heap *offline)
{
	findings_deinit(&offline->check.findings);
	ledger_close(&offline->ledger);
	heap_free(offline->heap);
	if (offline->events)
		event_base_free(offline->events);
	files_deinit(&offline->copies);
	files_deinit(&offline->stored);
}

bool offline_client_runs(const struct offline_heap *offline, uint32_t slot)
{
	const struct ledger_client *client = ledger_at(&offline->ledger, LEDGER_CLIENTS, slot);
	struct flock lock = { .l_type = F_WRLCK, .l_start = slot, .l_len = 1 };
	AUTO_CLOSE int fd = openat(offline->stored.directory,
				   file_name(file_of_locks(client->lock_file % LOCK_FILES)).text,
				   O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);

	return fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

bool offline_clients_run(const struct offline_heap *offline)
{
	for (uint32_t slot = 0; slot < ledger_get(&offline->ledger, LEDGER_CLIENTS); slot++)
		if (ledger_is_used(&offline->ledger, LEDGER_CLIENTS, slot) &&
		    offline_client_runs(offline, slot))
			return true;
	return false;
}

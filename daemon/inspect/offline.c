#include "daemon/inspect/offline.h"

#include <errno.h>
#include <event2/event.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/stat.h>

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
		error = ledger_open(&offline->ledger, &offline->metadata,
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

static int control_copy(struct offline_heap *offline, struct failure *failure)
{
	const struct shm_format *wanted = &offline->ledger.header->constants.format;
	struct shm_format format;
	int damage = files_open(&offline->stored, FILE_CONTROL, wanted->file_size, failure);
	int error = damage_note(offline, FILE_CONTROL, damage, failure)
			    ?: copy_make(offline, FILE_CONTROL, offline->stored.fds[FILE_CONTROL],
					 wanted->file_size, failure);
	int copy = offline->copies.fds[FILE_CONTROL];

	if (error)
		return error;
	if (!damage && (pread(copy, &format, sizeof(format), 0) != sizeof(format) ||
			memcmp(&format, wanted, sizeof(format)) != 0))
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
	offline_salvage(offline);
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
	struct flock lock = { .l_type = F_WRLCK, .l_start = slot, .l_len = 1 };

	return fcntl(offline->stored.fds[FILE_CONTROL], F_OFD_GETLK, &lock) == 0 &&
	       lock.l_type != F_UNLCK;
}

bool offline_clients_run(const struct offline_heap *offline)
{
	for (uint32_t slot = 0; slot < ledger_get(&offline->ledger, LEDGER_CLIENTS); slot++)
		if (ledger_is_used(&offline->ledger, LEDGER_CLIENTS, slot) &&
		    offline_client_runs(offline, slot))
			return true;
	return false;
}

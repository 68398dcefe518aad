#include "daemon/inspect/specimen.h"

#include <errno.h>
#include <event2/event.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>

enum {
	COPY_AT_ONCE = 64 << 10,
};

/* Turns a file's damage into a finding, and leaves any other error. */
static int damage_note(struct specimen *specimen, unsigned file, int error,
		       const struct failure *failure)
{
	if (error != -EUCLEAN)
		return error;
	specimen_note(specimen, "%s is damaged: %s", file_name(file).text, failure->text);
	return 0;
}

/* Holes are skipped, since the files span far more than they hold. */
static int data_copy(int from, int to, off_t size)
{
	char bytes[COPY_AT_ONCE];

	for (off_t at = 0, end = 0; at < size;) {
		if (at >= end && (at = lseek(from, at, SEEK_DATA)) < 0)
			return errno == ENXIO ? 0 : -errno;
		if (at >= end && (end = lseek(from, at, SEEK_HOLE)) < 0)
			return -errno;

		off_t wanted = MIN(MIN(end, size) - at, COPY_AT_ONCE);
		ssize_t got = wanted > 0 ? pread(from, bytes, (size_t)wanted, at) : 0;

		if (got <= 0)
			return got ? -errno : 0;
		got = pwrite(to, bytes, (size_t)got, at);
		if (got < 0)
			return -errno;
		at += got;
	}
	return 0;
}

/* Gives the heap a file in memory, with the stored file's data if `from` is not -1. */
static int copy_make(struct specimen *specimen, unsigned file, int from, uint64_t size,
		     struct failure *failure)
{
	struct files *files = &specimen->copies;
	int error = files_create(files, file, size, 0, failure);

	if (error || from < 0)
		return error;
	errno = -data_copy(from, files->fds[file], (off_t)size);
	return errno ? fail(failure, -errno, "cannot copy %s/%s to memory: %m",
			    specimen->stored.path, file_name(file).text)
		     : 0;
}

static int ledger_copy(struct specimen *specimen, struct failure *failure)
{
	struct stat status;
	int error = files_open(&specimen->stored, FILE_LEDGER, 0, failure);
	int fd = specimen->stored.fds[FILE_LEDGER];

	if (!error && fstat(fd, &status) < 0)
		return fail(failure, -errno, "cannot read the ledger: %m");
	if (!error)
		error = copy_make(specimen, FILE_LEDGER, fd, (uint64_t)status.st_size, failure);
	if (!error)
		error = ledger_open(&specimen->ledger, &specimen->metadata,
				    specimen->copies.fds[FILE_LEDGER], failure);
	if (error == -EPROTONOSUPPORT) {
		struct failure cause = *failure;

		return fail(failure, error,
			    "%s/ledger is of another version: %s; inspect it with the "
			    "release that wrote it",
			    specimen->stored.path, cause.text);
	}
	return damage_note(specimen, FILE_LEDGER, error, failure);
}

static int control_copy(struct specimen *specimen, struct failure *failure)
{
	const struct shm_format *wanted = &specimen->ledger.header->constants.format;
	struct shm_format format;
	int damage = files_open(&specimen->stored, FILE_CONTROL, wanted->file_size, failure);
	int error = damage_note(specimen, FILE_CONTROL, damage, failure)
			    ?: copy_make(specimen, FILE_CONTROL, specimen->stored.fds[FILE_CONTROL],
					 wanted->file_size, failure);
	int copy = specimen->copies.fds[FILE_CONTROL];

	if (error)
		return error;
	if (!damage && (pread(copy, &format, sizeof(format), 0) != sizeof(format) ||
			memcmp(&format, wanted, sizeof(format)) != 0))
		specimen_note(specimen,
			      "%s is damaged: its header is not that of the ledger's heap",
			      file_name(FILE_CONTROL).text);
	if (pwrite(copy, wanted, sizeof(*wanted), 0) != sizeof(*wanted))
		return fail(failure, -ENOMEM, "no memory for a copy of the control file");
	return 0;
}

/* Recovery maps its files shared, so it gets blank ones. */
static int arenas_open(struct specimen *specimen, struct failure *failure)
{
	const struct shm_format *format = &specimen->ledger.header->constants.format;
	uint64_t size = UINT64_C(1) << format->arena_shift;
	int error = 0;

	specimen->has_contents = true;
	for (unsigned file = FILE_FIRST_ARENA;
	     !error && file < FILE_FIRST_ARENA + format->arena_count; file++) {
		error = files_open(&specimen->stored, file, size, failure);
		specimen->has_contents &= !error;
		error = damage_note(specimen, file, error, failure)
				?: copy_make(specimen, file, -1, size, failure);
	}
	return error;
}

static int arenas_map(struct specimen *specimen, struct failure *failure)
{
	const struct shm_view *view = heap_registry(specimen->heap)->view;
	uint64_t size = UINT64_C(1) << view->arena_shift;

	for (uint32_t arena = 0; specimen->has_contents && arena < view->arena_count; arena++) {
		char *base = view->base + arena * size;

		if (mmap(base, size, PROT_READ | PROT_WRITE,
			 MAP_PRIVATE | MAP_FIXED | MAP_NORESERVE,
			 specimen->stored.fds[FILE_FIRST_ARENA + arena], 0) == MAP_FAILED)
			return fail(failure, -errno, "cannot map the heap's arenas: %m");
		madvise(base, size, MADV_DONTDUMP);
	}
	return 0;
}

static int specimen_load(struct specimen *specimen, struct failure *failure)
{
	/* Messages name the directory, though the heap reads the copies. */
	specimen->copies.path = specimen->stored.path;

	int error =
		heap_open_offline(&specimen->heap, specimen->events, &specimen->copies, failure);

	if (error == -EUCLEAN) {
		specimen_note(specimen, "%s", failure->text);
		return 0;
	}
	specimen->loaded = !error;
	return error ?: arenas_map(specimen, failure);
}

int specimen_init(struct specimen *specimen, const char *directory, struct failure *failure)
{
	*specimen = (struct specimen){ .events = event_base_new() };
	files_init(&specimen->stored);
	files_init(&specimen->copies);
	if (!specimen->events)
		return fail(failure, -ENOMEM, "no memory to inspect the heap");

	int error = files_enter_to_read(&specimen->stored, directory, failure)
			    ?: ledger_copy(specimen, failure);

	if (error || !specimen->ledger.header)
		return error;
	specimen_salvage(specimen);
	return control_copy(specimen, failure) ?: arenas_open(specimen, failure)
					       ?: specimen_load(specimen, failure);
}

void specimen_deinit(struct specimen *specimen)
{
	findings_deinit(&specimen->check.findings);
	ledger_close(&specimen->ledger);
	heap_free(specimen->heap);
	if (specimen->events)
		event_base_free(specimen->events);
	files_deinit(&specimen->copies);
	files_deinit(&specimen->stored);
}

bool specimen_client_runs(const struct specimen *specimen, uint32_t slot)
{
	struct flock lock = { .l_type = F_WRLCK, .l_start = slot, .l_len = 1 };

	return fcntl(specimen->stored.fds[FILE_CONTROL], F_OFD_GETLK, &lock) == 0 &&
	       lock.l_type != F_UNLCK;
}

bool specimen_clients_run(const struct specimen *specimen)
{
	for (uint32_t slot = 0; slot < ledger_get(&specimen->ledger, LEDGER_CLIENTS); slot++)
		if (ledger_is_used(&specimen->ledger, LEDGER_CLIENTS, slot) &&
		    specimen_client_runs(specimen, slot))
			return true;
	return false;
}

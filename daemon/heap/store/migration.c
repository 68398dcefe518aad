#include "daemon/heap/store/migration.h"

#include "base/escape.h"
#include "base/line.h"
#include "daemon/heap/store/storage.h"
#include "daemon/util/log.h"
#include "shm/footprint.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>

#define OLD_RELEASE "0.1.0"

enum {
	OLD_VERSION = 1,
	/* The header's bitmap of readers. Its room is spare in format 2. */
	OLD_READERS_OFFSET = 2560,
	OLD_READERS_SIZE = SHM_MAX_CLIENTS / 8,
	/* Names stop here, so that the last one fits a failure and no character is cut in two. */
	NAMES_LENGTH = 240,
};

/* The ledger's version and seal, which change in one store. */
typedef uint64_t __attribute__((may_alias)) version_and_seal;

static_assert(offsetof(struct ledger_header, version) == sizeof(version_and_seal) &&
		      offsetof(struct ledger_header, seal) ==
			      offsetof(struct ledger_header, version) + 4,
	      "the version and the seal share an aligned word");

static bool header_is_old(const struct ledger_header *header)
{
	return header->constants.format.version == OLD_VERSION;
}

static uint32_t migrated_seal(struct ledger_constants constants)
{
	constants.format.version = SHM_VERSION;
	return ledger_constants_seal(&constants);
}

int migration_open_ledger(struct ledger *ledger, struct metadata *metadata, int fd,
			  struct failure *failure)
{
	struct ledger_header header;
	int error = ledger_read_header(fd, &header, failure);

	if (error)
		return error;
	if (header_is_old(&header)) {
		/* A wrong seal stays, so that the damage is found. */
		if (header.version == OLD_VERSION) {
			header.version = SHM_VERSION;
			header.seal ^= ledger_constants_seal(&header.constants) ^
				       migrated_seal(header.constants);
		}
		header.constants.format.version = SHM_VERSION;
	} else if (header.version == OLD_VERSION) {
		return fail(failure, -EUCLEAN, "its header contradicts itself");
	}
	return ledger_open(ledger, metadata, fd, &header, failure);
}

struct shm_format migration_format(const struct ledger *ledger, struct shm_format format)
{
	if (header_is_old(ledger->header) && format.version == OLD_VERSION)
		format.version = SHM_VERSION;
	return format;
}

/* A probe costs the kernel a step for each lock, so a client that has ended is remembered. */
static bool old_client_lives(struct storage *storage, uint32_t slot)
{
	struct flock lock = { .l_type = F_WRLCK, .l_start = slot, .l_len = 1 };

	if (!ledger_is_used(&storage->ledger, LEDGER_CLIENTS, slot) ||
	    bitmap_test(storage->migration.ended, slot))
		return false;
	if (fcntl(storage->files.fds[FILE_CONTROL], F_OFD_GETLK, &lock) < 0 ||
	    lock.l_type != F_UNLCK)
		return true;
	bitmap_set(storage->migration.ended, slot);
	return false;
}

/* A process chooses its own command, which may hold a newline or half a character. */
static struct line old_client_describe(const struct storage *storage, uint32_t slot)
{
	const struct ledger_client *client = ledger_at(&storage->ledger, LEDGER_CLIENTS, slot);
	char command[ESCAPED_SIZE(sizeof(client->command))];
	struct line line = { "" };

	escape(command, sizeof(command), client->command, strlen(client->command), "");
	line_add(&line, "%s (pid %d)", *command ? command : "?", client->pid);
	return line;
}

bool migration_must_wait(struct storage *storage)
{
	struct failure *obstacle = &storage->migration.obstacle;
	uint32_t count = ledger_get(&storage->ledger, LEDGER_CLIENTS);
	bool logs = !*obstacle->text, has_more = false;
	struct line names = { "" };

	if (!header_is_old(storage->ledger.header))
		return false;
	for (uint32_t slot = 0; slot < count && (logs || !has_more); slot++) {
		if (!old_client_lives(storage, slot))
			continue;

		struct line client = old_client_describe(storage, slot);

		if (logs)
			log_warning("a client of " OLD_RELEASE " still runs: %s", client.text);
		has_more = strlen(names.text) >= NAMES_LENGTH;
		if (!has_more)
			line_add_item(&names, client.text);
	}
	*obstacle->text = '\0';
	if (*names.text)
		failure_describe(obstacle,
				 "slubd migrates its heap, and serves again, once these clients of "
				 "release " OLD_RELEASE " have ended: %s%s",
				 names.text, has_more ? " and others" : "");
	return *obstacle->text;
}

/* Returns how many state words the slab descriptors have. */
static uint64_t words_in_use(const struct ledger *ledger)
{
	uint64_t words = 0;

	for (uint32_t id = 1; id < ledger_appended(ledger, LEDGER_RUNS); id++) {
		const struct ledger_run *run = ledger_at(ledger, LEDGER_RUNS, id);

		words = MAX(words, run->first_word + (uint64_t)run->lines * SHM_LINE_WORDS);
	}
	return words;
}

static int tables_back(struct storage *storage, uint64_t words)
{
	struct shm_region programs = layout_spare(&storage->constants->format).programs;
	uint32_t tags = ledger_get(&storage->ledger, LEDGER_PROGRAMS) + 1;
	uint32_t slots = ledger_get(&storage->ledger, LEDGER_CLIENTS);
	uint32_t slabs = ledger_appended(&storage->ledger, LEDGER_RUNS);

	return storage_back_range(storage, 0, sizeof(struct shm_header), METADATA_ANY_NODE) ||
			       storage_back_range(storage, programs.offset, tags * programs.stride,
						  METADATA_ANY_NODE) ||
			       storage_back(storage, SHM_REGION_SLABS, slabs) ||
			       storage_back(storage, SHM_REGION_CLIENTS, slots) ||
			       storage_back_footprints(storage, slots, words)
		       ? -ENOMEM
		       : 0;
}

/* The table is read through the file, because reading a hole through a mapping would back it. */
static int holds_clear(struct storage *storage, uint32_t slot)
{
	static const char zeros[SHM_PAGE_SIZE];
	char *control = (char *)storage->view.header;
	off_t start = (char *)&storage->view.holds[slot] - control;
	char page[SHM_PAGE_SIZE];

	for (off_t at = start; at < start + (off_t)sizeof(struct shm_holds); at += SHM_PAGE_SIZE) {
		if (pread(storage->files.fds[FILE_CONTROL], page, sizeof(page), at) != sizeof(page))
			return -EIO;
		if (memcmp(page, zeros, sizeof(page)) != 0)
			memset(control + at, 0, sizeof(page));
	}
	return 0;
}

/* Format 1 kept no footprints, so a client may own something anywhere. Its account and its table of
 * holds had other layouts, and are emptied. The first audit frees what it held. */
static int client_migrate(struct storage *storage, uint32_t slot, uint64_t words)
{
	struct shm_client *client = &storage->view.clients[slot];

	client->account = (struct shm_account){ 0 };
	client->hold_levels = 0;
	client->reader = 0;
	if (ledger_is_used(&storage->ledger, LEDGER_CLIENTS, slot))
		memset(view_footprint(&storage->view, slot)->ranges, 0xff,
		       footprint_parts(words) * sizeof(uint64_t));
	return holds_clear(storage, slot);
}

/* In format 1, a constructed object could have the word that now marks a group's root. Without the
 * flag, it is only constructed once more. Holes in the table read as zeros. */
static int words_migrate(struct storage *storage, uint64_t words)
{
	off_t start = (char *)storage->view.words - (char *)storage->view.header;
	uint64_t page[SHM_PAGE_SIZE / sizeof(uint64_t)];

	for (uint64_t first = 0; first < words; first += ARRAY_SIZE(page)) {
		if (pread(storage->files.fds[FILE_CONTROL], page, sizeof(page),
			  start + (off_t)(first * sizeof(*page))) != sizeof(page))
			return -EIO;
		for (size_t at = 0; at < ARRAY_SIZE(page); at++)
			if (word_is_root(page[at]))
				fetch_and(&storage->view.words[first + at],
					  ~(uint64_t)HOLDER_CONSTRUCTED);
	}
	return 0;
}

static int control_migrate(struct storage *storage, uint64_t words)
{
	const struct shm_view *view = &storage->view;

	for (uint32_t slot = 0; slot < ledger_get(&storage->ledger, LEDGER_CLIENTS); slot++)
		if (client_migrate(storage, slot, words))
			return -EIO;
	if (words_migrate(storage, words))
		return -EIO;
	/* Format 1 did not note which programs have made persistent objects. */
	for (uint32_t tag = 0; tag <= ledger_get(&storage->ledger, LEDGER_PROGRAMS); tag++)
		view->programs[tag].persists = 1;
	/* A packed slab's gap had another encoding, and 0 means that it is unknown. */
	for (uint32_t id = 1; id < ledger_appended(&storage->ledger, LEDGER_RUNS); id++)
		store_relaxed(&view->slabs[id].gap, 0);
	memset((char *)view->header + OLD_READERS_OFFSET, 0, OLD_READERS_SIZE);
	store_ordered(&view->header->format.version, SHM_VERSION);
	return 0;
}

int migration_run(struct storage *storage, struct failure *failure)
{
	struct ledger_header *header = storage->ledger.header;

	if (!header_is_old(header))
		return 0;

	uint64_t words = words_in_use(&storage->ledger);

	if (tables_back(storage, words))
		return fail_metadata(failure);
	store_ordered((version_and_seal *)&header->version,
		      (uint64_t)migrated_seal(header->constants) << 32 | SHM_VERSION);
	if (control_migrate(storage, words))
		return fail(failure, -EIO, "cannot read the control file in %s to migrate it: %m",
			    files_place(&storage->files));
	store_ordered(&header->constants.format.version, SHM_VERSION);
	if (!storage->offline)
		log_info("migrated the heap from format %d to format %d", OLD_VERSION, SHM_VERSION);
	return 0;
}

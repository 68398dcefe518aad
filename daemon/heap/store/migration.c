#include "daemon/heap/store/migration.h"

#include "base/escape.h"
#include "base/line.h"
#include "daemon/heap/store/storage.h"
#include "daemon/util/log.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>

#define OLD_RELEASE "0.1.0"

enum {
	OLD_VERSION = 1,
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
	char command[ESCAPED_SIZE(SHM_COMMAND_SIZE)];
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

int migration_run(struct storage *storage, struct failure *failure)
{
	struct ledger_header *header = storage->ledger.header;

	if (!header_is_old(header))
		return 0;
	if (storage_back_range(storage, 0, sizeof(struct shm_header), METADATA_ANY_NODE))
		return fail_metadata(failure);
	store_ordered((version_and_seal *)&header->version,
		      (uint64_t)migrated_seal(header->constants) << 32 | SHM_VERSION);
	store_ordered(&storage->view.header->format.version, SHM_VERSION);
	store_ordered(&header->constants.format.version, SHM_VERSION);
	if (!storage->offline)
		log_info("migrated the heap from format %d to format %d", OLD_VERSION, SHM_VERSION);
	return 0;
}

/* Gives out the tags of programs. A program is an account, which the kernel vouches for, and a
 * name, which a client chooses. Its tag marks the persistent objects that it makes.
 *
 * The last tags are kept for nameless programs, one for each account. A client that finds no free
 * tag joins its account's, so an account with very many names shares no count with another.
 *
 * Once all tags have been used, one that has no client and no object is given to another program. A
 * program sets `persists` before it makes its first persistent object, so most tags are known to be
 * unused as soon as their last client has gone. For the others, that takes an audit that ran
 * without a client of theirs. A wrong hint only credits objects to the wrong program. */
#include "daemon/heap/registry/registry.h"

#include "daemon/heap/store/name-index.h"

#include <errno.h>
#include <string.h>

enum {
	NAMED_PROGRAMS = SHM_MAX_PROGRAMS - 64,
};

static int program_compare(const void *left, const void *right)
{
	const struct program *one = left;
	const struct program *other = right;

	return COMPARE(one->uid, other->uid) ?: strcmp(one->command, other->command);
}

static bool has_objects(const struct registry *registry, uint32_t tag)
{
	return registry->usage.totals[USAGE_PROGRAMS + tag].objects;
}

/* Backs the program's shared record, and those of all lower tags. */
static int tag_back(struct registry *registry, uint32_t tag)
{
	if (metadata_table_reach(&registry->storage->programs, tag + 1))
		return -ENOMEM;
	storage_raise_limit(registry->storage, programs,
			    MAX(registry->storage->limits.programs, tag + 1));
	return 0;
}

/* Stores a tag up to `last` that no program needs, or 0. Returns -EINPROGRESS if an audit may yet
 * find one. */
static int tag_find_unused(struct registry *registry, uint32_t last, uint32_t *tag)
{
	struct programs *programs = &registry->programs;
	uint32_t count = ledger_appended(registry->ledger, LEDGER_PROGRAMS);
	bool hopeful = false;

	*tag = count + 1;
	if (count < last && !tag_back(registry, *tag) &&
	    !ledger_reserve(registry->ledger, LEDGER_PROGRAMS, count))
		return 0;
	for (uint32_t tries = 0; tries < count; tries++) {
		*tag = programs->next_reused++ % count + 1;
		if (*tag > last || programs->all[*tag].clients || has_objects(registry, *tag))
			continue;
		if (!load_ordered(&registry->view->programs[*tag].persists))
			return 0;
		hopeful = true;
	}
	*tag = 0;
	programs->needs_audit = hopeful;
	return hopeful ? -EINPROGRESS : 0;
}

/* Call stacks outlive their program, and must not be credited to the tag's next one. A new hash
 * keeps that program from sharing the entry. */
static void sites_disown(struct registry *registry, uint32_t tag)
{
	for (uint32_t at = 0; registry->storage->limits.debug && at < SHM_MAX_SITES; at++) {
		struct shm_site *site = &registry->view->debug->sites[at];

		if (load_relaxed(&site->program) != tag)
			continue;
		store_relaxed(&site->program, 0);
		store_relaxed(&site->entry.hash, mix64(load_relaxed(&site->entry.hash)) | 1);
	}
}

/* The tag's record must be vacant, and a long name must have room. */
static void program_record(struct ledger *ledger, uint32_t tag, const struct program *program)
{
	struct ledger_program record = { .uid = program->uid };
	struct ledger_command whole = { 0 };

	memcpy(record.command, program->command, sizeof(record.command) - 1);
	memcpy(whole.text, program->command, sizeof(whole.text));
	ledger_discard(ledger, LEDGER_COMMANDS, tag - 1);
	if (strlen(program->command) >= sizeof(record.command))
		ledger_commit(ledger, LEDGER_COMMANDS, tag - 1, &whole, LEDGER_LIVE);
	ledger_commit(ledger, LEDGER_PROGRAMS, tag - 1, &record, LEDGER_LIVE);
}

int program_find(struct registry *registry, uid_t uid, const char *command, uint32_t *tag)
{
	struct programs *programs = &registry->programs;
	struct program wanted = { .uid = uid };
	size_t length = strnlen(command, sizeof(wanted.command) - 1);

	memcpy(wanted.command, command, length);

	struct program **known = tfind(&wanted, &programs->index, program_compare);

	if (known) {
		*tag = (uint32_t)(*known - programs->all);
		return 0;
	}

	int error = tag_find_unused(registry, length ? NAMED_PROGRAMS : SHM_MAX_PROGRAMS, tag);

	if (*tag && length >= LEDGER_SHORT_COMMAND_SIZE &&
	    ledger_reserve(registry->ledger, LEDGER_COMMANDS, *tag - 1))
		*tag = 0;
	if (!*tag)
		return error;
	if (ledger_is_used(registry->ledger, LEDGER_PROGRAMS, *tag - 1)) {
		sites_disown(registry, *tag);
		tdelete(&programs->all[*tag], &programs->index, program_compare);
		ledger_erase(registry->ledger, LEDGER_PROGRAMS, *tag - 1);
	}
	memset(&registry->view->programs[*tag], 0, sizeof(struct shm_program));
	programs->all[*tag] = wanted;
	program_record(registry->ledger, *tag, &wanted);
	quota_show_program(registry, *tag);
	/* Without room in the index, the program's next client gets a tag of its own. */
	tsearch(&programs->all[*tag], &programs->index, program_compare);
	return 0;
}

uint32_t program_persist(struct registry *registry, uint32_t tag)
{
	store_ordered(&registry->view->programs[tag].persists, 1);
	return holder_make(HOLDER_HEAP, tag);
}

void programs_plan(struct registry *registry)
{
	for (uint32_t tag = 0; tag < registry->storage->limits.programs; tag++) {
		struct program *program = &registry->programs.all[tag];

		program->in_doubt = program->clients;
		program->turnover = account_read(&registry->view->programs[tag].account);
	}
}

bool programs_adopt(struct registry *registry)
{
	bool raised = false;
	registry->programs.needs_audit = false;
	for (uint32_t tag = 0; tag < registry->storage->limits.programs; tag++) {
		const struct program *program = &registry->programs.all[tag];
		struct shm_program *shared = &registry->view->programs[tag];
		int64_t error =
			load_relaxed(&shared->account.quota)
				? account_error(program->turnover, account_read(&shared->account),
						registry->usage.totals[USAGE_PROGRAMS + tag].bytes)
				: 0;

		account_correct(&shared->account, error);
		raised |= error > 0;
		if (!program->in_doubt && !has_objects(registry, tag) &&
		    load_relaxed(&shared->persists))
			store_ordered(&shared->persists, 0);
	}
	return raised;
}

static int commands_check(const struct ledger *ledger, struct failure *failure)
{
	for (uint32_t index = 0; index < ledger_get(ledger, LEDGER_COMMANDS); index++) {
		struct ledger_command record;
		enum ledger_state state = ledger_read(ledger, LEDGER_COMMANDS, index, &record);

		if (state != LEDGER_LIVE && state != LEDGER_UNUSED)
			return fail_record(failure, "command", index);
	}
	return 0;
}

/* A record is vacant if a daemon died as it gave the tag to another program. */
int programs_load(struct registry *registry, struct failure *failure)
{
	const struct ledger *ledger = registry->ledger;

	for (uint32_t index = 0; index < ledger_get(ledger, LEDGER_PROGRAMS); index++) {
		struct program *program = &registry->programs.all[index + 1];
		const struct ledger_command *whole = ledger_at(ledger, LEDGER_COMMANDS, index);
		struct ledger_program record;
		enum ledger_state state = ledger_read(ledger, LEDGER_PROGRAMS, index, &record);

		if (state == LEDGER_UNUSED)
			continue;
		if (state != LEDGER_LIVE)
			return fail_record(failure, "program", index);
		program->uid = record.uid;
		if (ledger_is_used(ledger, LEDGER_COMMANDS, index))
			memcpy(program->command, whole->text, sizeof(whole->text) - 1);
		else
			memcpy(program->command, record.command, sizeof(record.command) - 1);
		if (!tsearch(program, &registry->programs.index, program_compare))
			return fail_metadata(failure);
	}
	return commands_check(ledger, failure);
}

int programs_restore(struct registry *registry)
{
	struct storage *storage = registry->storage;
	struct shm_region region = layout_spare(&storage->constants->format).programs;

	metadata_table_init(&storage->programs, &storage->metadata,
			    storage->files.fds[FILE_CONTROL], &region);
	return tag_back(registry, ledger_get(registry->ledger, LEDGER_PROGRAMS));
}

void programs_deinit(struct programs *programs)
{
	name_index_free(programs->index);
}

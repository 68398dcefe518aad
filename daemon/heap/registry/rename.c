/* Knows which program a client belongs to, and moves it to another when it changes its name.
 *
 * The client goes on making persistent objects with its former tag until it has the reply, which
 * may be never. So it counts as a client of both programs, until it ends or reports that it uses
 * the new one. Its account stays the one that it attached with. */
#include "daemon/heap/registry/registry.h"
#include "shm/name.h"

#include <errno.h>
#include <string.h>

static const struct ledger_client *record_of(const struct registry *registry, uint32_t slot)
{
	return ledger_at(registry->ledger, LEDGER_CLIENTS, slot);
}

static struct ledger_rename tags_of(const struct registry *registry, uint32_t slot)
{
	if (ledger_is_used(registry->ledger, LEDGER_RENAMES, slot))
		return *(struct ledger_rename *)ledger_at(registry->ledger, LEDGER_RENAMES, slot);

	uint16_t first = (uint16_t)record_of(registry, slot)->program;

	return (struct ledger_rename){ .program = first, .former = first };
}

uint32_t client_program(const struct registry *registry, uint32_t slot)
{
	return tags_of(registry, slot).program;
}

const char *client_command(const struct registry *registry, uint32_t slot)
{
	const char *command = registry->programs.all[client_program(registry, slot)].command;

	return *command ? command : record_of(registry, slot)->command;
}

void client_enter_programs(struct registry *registry, uint32_t slot)
{
	struct program *all = registry->programs.all;
	struct ledger_rename tags = tags_of(registry, slot);

	all[tags.program].clients++;
	all[tags.program].in_doubt = true;
	all[tags.former].clients++;
}

void client_leave_programs(struct registry *registry, uint32_t slot)
{
	struct ledger_rename tags = tags_of(registry, slot);

	registry->programs.all[tags.program].clients--;
	registry->programs.all[tags.former].clients--;
}

int client_rename(struct registry *registry, struct heap_rename *rename, struct failure *failure)
{
	uint32_t slot = rename->owner % SHM_MAX_CLIENTS, tag;
	const struct ledger_client *client = client_live(registry, slot);
	char command[SHM_COMMAND_SIZE] = "";
	int error = name_check_program(rename->command.bytes, rename->command.length, failure);

	if (error)
		return error;
	if (!client || client->owner != rename->owner || client->key != rename->key)
		return fail(failure, -EPERM, "the peer is not the owner %u", rename->owner);
	if (rename->program != tags_of(registry, slot).program &&
	    rename->program != tags_of(registry, slot).former)
		return fail(failure, -EINVAL, "the tag %u is not the client's", rename->program);
	if (ledger_reserve(registry->ledger, LEDGER_RENAMES, slot))
		return fail_metadata(failure);
	memcpy(command, rename->command.bytes, rename->command.length);
	if (program_find(registry, client->uid, command, &tag))
		return fail_tag_search(failure);
	if (!tag)
		return fail(
			failure, -ENOSPC,
			"the heap has its limit of programs with clients or persistent objects; "
			"use fewer names, and see slubctl clients");
	/* The client announces only its first persistent object, which it may have made already. */
	program_persist(registry, tag);
	client_leave_programs(registry, slot);
	ledger_replace(registry->ledger, LEDGER_RENAMES, slot,
		       &(struct ledger_rename){ .program = (uint16_t)tag,
						.former = (uint16_t)rename->program });
	client_enter_programs(registry, slot);
	rename->program = tag;
	return 0;
}

int renames_check(const struct registry *registry, struct failure *failure)
{
	uint32_t programs = ledger_get(registry->ledger, LEDGER_PROGRAMS);

	for (uint32_t slot = 0; slot < ledger_get(registry->ledger, LEDGER_RENAMES); slot++) {
		struct ledger_rename tags;
		enum ledger_state state =
			ledger_read(registry->ledger, LEDGER_RENAMES, slot, &tags);

		if (state != LEDGER_UNUSED &&
		    (state != LEDGER_LIVE || tags.program > programs || tags.former > programs))
			return fail_record(failure, "rename", slot);
	}
	return 0;
}

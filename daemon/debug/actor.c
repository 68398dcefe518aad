#include "daemon/debug/actor.h"

#include "base/clock.h"
#include "base/escape.h"
#include "daemon/debug/tree.h"
#include "daemon/heap/heap.h"
#include "daemon/heap/registry/registry.h"

#include <string.h>

struct actor actor_of(const struct heap *heap, struct shm_track track)
{
	struct actor actor = { .track = track };

	site_command(heap_catalog(heap), track_site(track), actor.command);
	if (!*actor.command)
		faults_find_command(heap_registry(heap), track_pid(track), actor.command);
	return actor;
}

void actor_write(FILE *out, const struct actor *actor)
{
	char command[ESCAPED_SIZE(SHM_COMMAND_SIZE)];

	escape(command, sizeof(command), actor->command, strlen(actor->command), " ");
	if (actor->track.who)
		fprintf(out, "%s (pid %u, thread %u)", *command ? command : "-",
			track_pid(actor->track), track_tid(actor->track));
	else
		fputs("slubd", out);
}

struct time_text {
	char text[48];
};

/* Any 64 bits of nanoseconds give a year of four digits. */
static struct time_text time_text(uint64_t time)
{
	time_t seconds = (time_t)(time / SECOND);
	struct time_text result;
	struct tm parts;
	size_t length =
		strftime(result.text, sizeof(result.text), "%FT%T", gmtime_r(&seconds, &parts));

	snprintf(result.text + length, sizeof(result.text) - length, ".%06uZ",
		 (unsigned)(time % SECOND / MICROSECOND));
	return result;
}

void actor_write_time(FILE *out, const struct actor *actor)
{
	fputs(time_text(actor->track.time).text, out);
}

struct json_object *actor_json(const struct actor *actor, const struct stack *stack)
{
	struct json_object *tree = json_object_new_object();

	tree_set(&tree, "daemon", json_object_new_boolean(!actor->track.who));
	tree_set_text(&tree, "command", actor->command);
	tree_set_number(&tree, "pid", track_pid(actor->track));
	tree_set_number(&tree, "thread", track_tid(actor->track));
	tree_set_text(&tree, "time", time_text(actor->track.time).text);
	tree_set(&tree, "stack", stack_json(stack));
	return tree;
}

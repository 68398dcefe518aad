#include "proto/report-text.h"

#include "base/clock.h"

#include <inttypes.h>
#include <string.h>

static struct column escaped(const char *text, const char *also)
{
	struct column column;

	escape(column.text, sizeof(column.text), text, strlen(text), also);
	return column;
}

struct column column_of(const char *name)
{
	return escaped(*name ? name : "-", " ");
}

/* Any 64 bits of nanoseconds give a year of four digits. */
struct time_text time_format(int64_t time)
{
	time_t seconds = (time_t)((uint64_t)time / SECOND);
	struct time_text result;
	struct tm parts;
	size_t length =
		strftime(result.text, sizeof(result.text), "%FT%T", gmtime_r(&seconds, &parts));

	snprintf(result.text + length, sizeof(result.text) - length, ".%06uZ",
		 (unsigned)((uint64_t)time % SECOND / MICROSECOND));
	return result;
}

const char *plural(uint64_t count)
{
	return count == 1 ? "" : "s";
}

void quoted_write(FILE *out, const char *text)
{
	fputc('"', out);
	for (; *text; text++) {
		if (*text == '"' || *text == '\\')
			fputc('\\', out);
		fputc(*text, out);
	}
	fputc('"', out);
}

struct client_id client_id(const char *label, int32_t pid, uint32_t owner)
{
	struct client_id id;

	snprintf(id.text, sizeof(id.text), "%s %u", pid ? label : "owner",
		 pid ? (uint32_t)pid : owner);
	return id;
}

static void client_write(FILE *out, const char *command, int32_t pid, uint32_t owner)
{
	fprintf(out, "%s (%s)", column_of(command).text, client_id("pid", pid, owner).text);
}

void reader_write(FILE *out, const Slubd__Reader *reader)
{
	client_write(out, reader->command, reader->pid, reader->owner);
}

void owner_write(FILE *out, const Slubd__Owner *owner)
{
	if (strcmp(owner->kind, "client") == 0)
		client_write(out, owner->command, owner->pid, owner->id);
	else if (strcmp(owner->kind, "cpu") == 0)
		fprintf(out, "CPU %u", owner->id);
	else if (owner->queue_case == SLUBD__OWNER__QUEUE_MAP)
		fprintf(out, "in map %s", column_of(owner->map).text);
	else if (owner->queue_case)
		fprintf(out, "queued in %s", column_of(owner->channel).text);
	else if (strcmp(owner->kind, "queued") == 0)
		fprintf(out, "queued by %s (%s)", column_of(owner->command).text,
			owner->id ? client_id("pid", owner->pid, owner->id).text : "ended");
	else if (strcmp(owner->kind, "held") == 0)
		fputs("held by readers", out);
	else
		fprintf(out, "%s (%s)", column_of(owner->command).text,
			column_of(owner->kind).text);
}

void stack_write(FILE *out, Slubd__Frame *const *frames, size_t count, int indent)
{
	for (size_t at = 0; at < count; at++) {
		const Slubd__Frame *frame = frames[at];

		fprintf(out, "%*s", indent, "");
		if (*frame->function)
			fprintf(out, "%s ", escaped(frame->function, "").text);
		if (*frame->file)
			fprintf(out, "at %s:%u", escaped(frame->file, "").text, frame->line);
		else
			fprintf(out, "in %s+0x%" PRIx64,
				escaped(*frame->module ? frame->module : "?", "").text,
				frame->offset);
		if (!*frame->function && *frame->build_id)
			fprintf(out, " (build id %s)", column_of(frame->build_id).text);
		fputs(frame->inlined ? " (inlined)\n" : "\n", out);
	}
}

static void actor_write(FILE *out, const Slubd__Actor *actor)
{
	if (actor->daemon)
		fputs("slubd", out);
	else if (!actor->pid)
		fprintf(out, "%s (%s)", column_of(actor->command).text,
			actor->owner ? client_id("pid", 0, actor->owner).text : "a forked child");
	else
		fprintf(out, "%s (pid %u, thread %u)", column_of(actor->command).text, actor->pid,
			actor->thread);
}

void action_write(FILE *out, const char *indent, const char *action, const Slubd__Actor *actor)
{
	if (!actor)
		return;
	fprintf(out, "%s%s by ", indent, action);
	actor_write(out, actor);
	fprintf(out, " at %s\n", time_format(actor->time).text);
	stack_write(out, actor->stack, actor->n_stack, 4);
}

void trace_write_events(FILE *out, const Slubd__Trace *trace)
{
	for (size_t at = 0; at < trace->n_events; at++) {
		const Slubd__Event *event = trace->events[at];
		const Slubd__Actor *actor = event->actor_fields;

		fprintf(out, "%s %-7s %12" PRIu64 " %7" PRIu64 " ", time_format(actor->time).text,
			column_of(event->event).text, event->offset, event->size);
		actor_write(out, actor);
		if (trace->whole_stacks || !actor->n_stack)
			fputc('\n', out);
		stack_write(out, actor->stack, actor->n_stack, trace->whole_stacks ? 4 : 1);
	}
}

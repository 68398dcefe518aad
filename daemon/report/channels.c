/* The report on channels: what each has queued, and who has it open. */
#include "daemon/report/report.h"
#include "daemon/report/text.h"

#include <inttypes.h>
#include <string.h>

enum {
	MAX_OPENERS = 16, /* that are named, for each channel */
};

/* A backslash is escaped too, so that no two channels have the same label in the metrics. */
static char *channel_name(struct model *model, const char *name)
{
	char escaped[ESCAPED_SIZE(SHM_OBJECT_NAME_SIZE)];

	escape(escaped, sizeof(escaped), name, strnlen(name, SHM_OBJECT_NAME_SIZE), "\\");
	return model_text(model, escaped, sizeof(escaped));
}

static void channel_add_openers(struct model *model, const struct census *census, uint32_t index,
				Slubd__Channel *channel)
{
	const struct census_client *named[MAX_OPENERS];

	for (size_t at = 0; at < census->client_count; at++)
		if (census->clients[at].open_channels[index / 64] & bit64(index) &&
		    channel->clients++ < MAX_OPENERS)
			named[channel->clients - 1] = &census->clients[at];

	size_t count = MIN(channel->clients, MAX_OPENERS);

	model_repeat(model, channel, openers, count);
	for (size_t at = 0; at < MIN(count, channel->n_openers); at++) {
		Slubd__Opener *opener = channel->openers[at];

		slubd__opener__init(opener);
		opener->owner = named[at]->owner;
		opener->pid = named[at]->pid;
		opener->command = model_text(model, named[at]->command, SHM_COMMAND_SIZE);
	}
}

static Slubd__Channel model_channel(struct model *model, const struct census *census,
				    const struct census_channel *counted)
{
	Slubd__Channel channel = SLUBD__CHANNEL__INIT;

	channel.name = channel_name(model, counted->name);
	channel.state = counted->destroyed ? "destroyed" : counted->shut_down ? "shutdown" : "open";
	channel.ended = counted->destroyed || counted->shut_down;
	channel.capacity = counted->capacity;
	channel.depth = counted->depth;
	channel.bytes = counted->bytes;
	channel.memory = counted->memory;
	channel.sent = counted->sent;
	channel_add_openers(model, census, counted->index, &channel);
	return channel;
}

bool channel_is_destroyed(const Slubd__Channel *channel)
{
	return strcmp(channel->state, "destroyed") == 0;
}

static int channel_compare(const void *left, const void *right)
{
	const Slubd__Channel *one = *(Slubd__Channel *const *)left;
	const Slubd__Channel *other = *(Slubd__Channel *const *)right;
	uint64_t fullness = one->depth * other->capacity, others = other->depth * one->capacity;

	if (fullness != others)
		return fullness > others ? -1 : 1;
	return channel_is_destroyed(one) - channel_is_destroyed(other)
		       ?: strcmp(one->name, other->name);
}

void model_add_channels(struct model *model, const struct census *census,
			Slubd__Statistics *statistics)
{
	size_t kept = 0;

	model_repeat(model, statistics, channels, census->channel_count);
	for (size_t at = 0; at < statistics->n_channels; at++) {
		*statistics->channels[kept] = model_channel(model, census, &census->channels[at]);
		kept += !census->channels[at].destroyed || statistics->channels[kept]->clients;
	}
	statistics->n_channels = kept;
	if (kept)
		qsort(statistics->channels, kept, sizeof(void *), channel_compare);
}

static void channel_write(FILE *out, const Slubd__Channel *channel)
{
	fprintf(out,
		"%-24s %-9s %8" PRIu64 " %8" PRIu64 " %12" PRIu64 " %12" PRIu64 " %12" PRIu64
		" %7u\n",
		column_of(channel->name).text, channel->state, channel->capacity, channel->depth,
		channel->bytes, channel->memory, channel->sent, channel->clients);
	for (size_t at = 0; at < channel->n_openers; at++)
		fprintf(out, "    open in %s, PID %d, owner %u\n",
			column_of(channel->openers[at]->command).text, channel->openers[at]->pid,
			channel->openers[at]->owner);
	if (channel->clients > channel->n_openers)
		fprintf(out, "    and in %zu more\n", channel->clients - channel->n_openers);
}

void channels_write_text(FILE *out, const Slubd__Statistics *statistics)
{
	fprintf(out, "%-24s %-9s %8s %8s %12s %12s %12s %7s\n", "CHANNEL", "STATE", "CAPACITY",
		"DEPTH", "BYTES", "MEMORY", "SENT", "CLIENTS");
	for (size_t at = 0; at < statistics->n_channels; at++)
		channel_write(out, statistics->channels[at]);
}

static void channels_write(struct report *report, FILE *out)
{
	static const char *const fields[] = { "age_ms", "channels", NULL };
	Slubd__Statistics statistics = model_memory(&report->model, report->census);

	model_add_channels(&report->model, report->census, &statistics);
	if (report->format == REPORT_JSON)
		report_write_json(report, out, &statistics.base, fields);
	else
		channels_write_text(out, &statistics);
}

const struct report_kind report_channels = {
	.path = "channels",
	.formats = REPORT_TEXT_AND_JSON,
	.counts = true,
	.gather = report_gather_census,
	.write = channels_write,
};

/* The report on who holds the memory: clients, and the programs that made persistent objects. */
#include "daemon/report/report.h"
#include "daemon/report/text.h"
#include "shm/rseq.h"

#include <inttypes.h>

static void holdings_write(FILE *out, Slubd__Holding *const *holdings, size_t count)
{
	for (size_t at = 0; at < count; at++)
		fprintf(out, "%22s %-31s %10" PRIu64 " %14" PRIu64 "\n", "in",
			column_of(holdings[at]->cache).text, holdings[at]->objects,
			holdings[at]->bytes);
}

static void client_write(FILE *out, const Slubd__Client *client)
{
	fprintf(out, "%10u %8d %-10s %-16s %-6s %10" PRIu64 " %14" PRIu64 " %6u", client->owner,
		client->pid, column_of(client->account).text, column_of(client->command).text,
		client->path, client->objects, client->bytes, client->holds);
	if (client->quota)
		fprintf(out, " %14" PRIu64 "%s\n", client->quota,
			client->over_quota ? " over" : "");
	else
		fprintf(out, " %14s\n", "-");
	holdings_write(out, client->caches, client->n_caches);
}

static void program_write(FILE *out, const Slubd__Program *program)
{
	fprintf(out, "%10u %8s %-10s %-15s %7u %10" PRIu64 " %14" PRIu64 "\n", program->program,
		program->clients ? "running" : "gone", column_of(program->account).text,
		column_of(program->command).text, program->clients, program->objects,
		program->bytes);
	holdings_write(out, program->caches, program->n_caches);
}

void clients_write_text(FILE *out, const Slubd__Statistics *statistics)
{
	fprintf(out, "%10s %8s %-10s %-16s %-6s %10s %14s %6s %14s\n", "OWNER", "PID", "ACCOUNT",
		"COMMAND", "PATH", "OBJECTS", "BYTES", "HOLDS", "QUOTA");
	for (size_t at = 0; at < statistics->n_clients; at++)
		client_write(out, statistics->clients[at]);
	/* Those without persistent objects come last. */
	for (size_t at = 0; at < statistics->n_programs && statistics->programs[at]->objects;
	     at++) {
		if (!at)
			fprintf(out, "\n%10s %8s %-10s %-15s %7s %10s %14s\n", "PROGRAM", "STATE",
				"ACCOUNT", "COMMAND", "CLIENTS", "OBJECTS", "BYTES");
		program_write(out, statistics->programs[at]);
	}
	if (rseq_kernel_fault())
		fprintf(out, "\nClients take the direct path, since %s.\n", rseq_kernel_fault());
}

static void clients_write(struct report *report, FILE *out)
{
	static const char *const fields[] = { "age_ms", "clients", "programs", NULL };
	Slubd__Statistics statistics = model_memory(&report->model, report->census);

	model_add_owners(&report->model, report->census, &statistics);
	if (report->format == REPORT_JSON)
		report_write_json(report, out, &statistics.base, fields);
	else
		clients_write_text(out, &statistics);
}

const struct report_kind report_clients = {
	.path = "clients",
	.formats = REPORT_TEXT_AND_JSON,
	.counts = true,
	.gather = report_gather_census,
	.write = clients_write,
};

#include "ctl/report.h"

#include "ctl/command.h"

int report_print(struct session *session, const char *path, struct failure *failure)
{
	Slubd__Report report = SLUBD__REPORT__INIT;

	report.name = bytes_of(path);
	report.format = session_format(session);
	return session_print(session, REQUEST_OF(REPORT, report, &report), failure);
}

int report_run(struct session *session, struct failure *failure)
{
	return report_print(session, session->arguments.command->name, failure);
}

/* The metrics have no JSON of their own: the statistics are what they are made from. */
int metrics_run(struct session *session, struct failure *failure)
{
	return report_print(session, session->json ? "statistics" : "metrics", failure);
}

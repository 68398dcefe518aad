/* The commands for the heap as a whole. */
#include "ctl/command.h"

int heap_check_run(struct session *session, struct failure *failure)
{
	Slubd__Check check = SLUBD__CHECK__INIT;

	check.format = session_format(session);
	return session_print(session, REQUEST_OF(CHECK, check, &check), failure);
}

int heap_shrink_run(struct session *session, struct failure *failure)
{
	Slubd__Shrink shrink = SLUBD__SHRINK__INIT;

	shrink.format = session_format(session);
	shrink.release = session->arguments.options[OPTION_RELEASE] != NULL;
	return session_print(session, REQUEST_OF(SHRINK, shrink, &shrink), failure);
}

int heap_resize_run(struct session *session, struct failure *failure)
{
	Slubd__Resize resize = SLUBD__RESIZE__INIT;

	resize.format = session_format(session);
	return argument_size("resize", session->arguments.operands[0], &resize.size, failure)
		       ?: session_print(session, REQUEST_OF(RESIZE, resize, &resize), failure);
}

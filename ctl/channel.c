/* The command for one channel, whose name is its operand. */
#include "ctl/command.h"
#include "ctl/text.h"

static int channel_destroy(struct session *session, const char *name, struct failure *failure)
{
	Slubd__ChannelOpen find = SLUBD__CHANNEL_OPEN__INIT; /* with no capacity, it creates none */
	Slubd__ChannelDestroy destroy = SLUBD__CHANNEL_DESTROY__INIT;
	AUTO_REPLY Slubd__Reply *found = NULL;
	AUTO_REPLY Slubd__Reply *reply = NULL;

	find.name = bytes_of(name);

	int error = session_call(session, REQUEST_OF(CHANNEL_OPEN, channel_open, &find),
				 SLUBD__REPLY__BODY_CHANNEL, &found, failure);

	if (error)
		return error;
	destroy.channel = found->channel;
	error = session_call(session, REQUEST_OF(CHANNEL_DESTROY, channel_destroy, &destroy),
			     SLUBD__REPLY__BODY__NOT_SET, &reply, failure);
	if (error)
		return error;
	if (session->json) {
		fputs("{\"channel\":", stdout);
		text_print_quoted(stdout, name);
		puts(",\"destroyed\":true}");
	} else {
		printf("the channel %s is destroyed\n", TEXT(name));
	}
	return 0;
}

int channel_destroy_run(struct session *session, struct failure *failure)
{
	return session_for_name(session, session->arguments.operands[0], channel_destroy, failure);
}

/* Replies, framed. */
#include "base/escape.h"
#include "daemon/control/request-handlers.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

void answer_deinit(struct answer *answer)
{
	frame_deinit(&answer->frame);
	if (answer->fds.count)
		close(answer->fds.fds[0]);
	*answer = (struct answer){ 0 };
}

/* Without memory for the frame, all that is left is to end the connection: nothing is sent, as an
 * empty frame would read as success. */
void answer_pack(struct answer *answer, const Slubd__Reply *reply)
{
	if (frame_pack(&answer->frame, &reply->base, FRAME_MAX_REPLY) == 0)
		return;
	answer_deinit(answer);
	answer->frame.moved = FRAME_HEADER_SIZE;
	answer->last = true;
}

/* A reason may quote a peer, and a protobuf string must be valid UTF-8. */
void answer_pack_error(struct answer *answer, Slubd__Reply reply, int error,
		       const struct failure *failure)
{
	char reason[ESCAPED_SIZE(sizeof(failure->text))];

	escape(reason, sizeof(reason), failure->text, strlen(failure->text), "");
	reply.error = (uint32_t)-error;
	reply.reason = reason;
	answer_pack(answer, &reply);
}

void answer_refuse(struct answer *answer, int error, const char *format, ...)
{
	struct failure failure;
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(failure.text, sizeof(failure.text), format, arguments);
	va_end(arguments);
	answer_deinit(answer);
	answer_pack_error(answer, (Slubd__Reply)SLUBD__REPLY__INIT, error, &failure);
}

void answer_done(struct answer *answer)
{
	answer_pack(answer, &(Slubd__Reply)SLUBD__REPLY__INIT);
}

int answer_output(struct answer *answer, const char *text, uint64_t problems,
		  struct failure *failure)
{
	Slubd__Output output = SLUBD__OUTPUT__INIT;

	if (!text)
		return fail(failure, -ENOMEM,
			    "the request is done, but slubd has no memory for the reply");
	output.text = (ProtobufCBinaryData){ strlen(text), (uint8_t *)text };
	output.problems = problems;
	answer_with(answer, OUTPUT, output, &output);
	return 0;
}

void answer_adopt(struct answer *answer, char **bytes, size_t length)
{
	answer->frame = frame_of((uint8_t *)*bytes, length);
	*bytes = NULL;
}

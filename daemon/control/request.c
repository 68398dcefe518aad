/* What the handlers share: making answers, reading arguments, and running jobs of the heap. */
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

/* Without memory for the frame, the connection ends and nothing is sent. An empty frame would read
 * as success. */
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

void answer_finish(struct answer *answer)
{
	if (!answer->frame.body && !answer->last)
		answer_pack(answer, &(Slubd__Reply)SLUBD__REPLY__INIT);
}

int answer_output(struct answer *answer, const char *text, uint64_t problems,
		  struct failure *failure)
{
	if (!text)
		return fail(failure, -ENOMEM,
			    "the request is done, but slubd has no memory for the reply");
	answer_pack(answer, REPLY_WITH(OUTPUT, output, output, .text = bytes_of(text),
				       .problems = problems));
	return 0;
}

struct heap_name name_from(ProtobufCBinaryData name)
{
	return (struct heap_name){ name.len ? (const char *)name.data : "", name.len };
}

int format_from(Slubd__Format wanted, enum report_format *format, struct failure *failure)
{
	if (wanted != SLUBD__FORMAT__FORMAT_TEXT && wanted != SLUBD__FORMAT__FORMAT_JSON)
		return fail(failure, -EINVAL, "there is no format %d; 0 is text and 1 is JSON",
			    (int)wanted);
	*format = wanted == SLUBD__FORMAT__FORMAT_JSON ? REPORT_JSON : REPORT_TEXT;
	return 0;
}

int cache_from(const Slubd__CacheId *wanted, struct heap_cache_id *cache, struct failure *failure)
{
	if (!wanted)
		return fail(failure, -EINVAL, "the request names no cache");
	*cache = (struct heap_cache_id){ wanted->index, wanted->serial, wanted->alias };
	return 0;
}

static void job_free(struct requester *requester)
{
	if (requester->job->work.kind == HEAP_JOB_CHECK)
		findings_deinit(&requester->job->work.findings);
	free(requester->job);
	requester->job = NULL;
}

static void on_job_done(struct heap_job *work)
{
	struct requester *requester = work->context;
	struct request_job *job = requester->job;
	int error = work->error;

	if (!error && job->answer)
		error = job->answer(requester, job);
	if (error)
		answer_refuse(&requester->answer, error, "%s", work->failure.text);
	answer_finish(&requester->answer);
	job_free(requester);
	requester->answered(requester->context);
}

int request_submit(struct requester *requester, const struct request_job *wanted,
		   struct failure *failure)
{
	struct request_job *job = malloc(sizeof(*job));

	if (!job)
		return fail(failure, -ENOMEM, "slubd has no memory for the request");
	*job = *wanted;
	job->work.done = on_job_done;
	job->work.context = requester;
	requester->job = job;
	heap_submit(requester->heap, &job->work);
	return 0;
}

void request_cancel(struct requester *requester)
{
	if (requester->job) {
		heap_cancel(&requester->job->work);
		job_free(requester);
	}
	query_cancel(requester->query);
	requester->query = NULL;
	answer_deinit(&requester->answer);
}

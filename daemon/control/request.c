#include "daemon/control/request.h"

#include "daemon/escape.h"
#include "daemon/report/report.h"
#include "proto/slub.pb-c.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

static_assert(FRAME_MAX_FDS >= 2 + SHM_MAX_ARENAS, "a lock, the control file and the arenas");

enum {
	QUOTED_NAME_LENGTH = 64,
};

struct request_job {
	struct heap_job work;
	enum report_kind report; /* and its format, for a job that ends in an Output */
	enum report_format format;
};

void answer_deinit(struct answer *answer)
{
	frame_deinit(&answer->frame);
	if (answer->fds.count)
		close(answer->fds.fds[0]);
	answer->fds.count = 0;
	answer->last = false;
}

/* Without memory for the frame, all that is left is to end the connection: nothing is sent, as an
 * empty frame would read as success. */
static void answer_pack(struct answer *answer, const Slubd__Reply *reply)
{
	if (frame_pack(&answer->frame, &reply->base, FRAME_MAX_REPLY) == 0)
		return;
	answer_deinit(answer);
	answer->frame.moved = FRAME_HEADER_SIZE;
	answer->last = true;
}

/* A reason may quote a peer, and a protobuf string must be valid UTF-8. */
static void answer_pack_error(struct answer *answer, Slubd__Reply reply, int error,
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

/* Answers with a body, named as in the enum and as in the union. */
#define answer_with(answer, CASE, member, body)              \
	do {                                                 \
		Slubd__Reply reply = SLUBD__REPLY__INIT;     \
		reply.body_case = SLUBD__REPLY__BODY_##CASE; \
		reply.member = (body);                       \
		answer_pack(answer, &reply);                 \
	} while (0)

static void answer_done(struct answer *answer)
{
	answer_pack(answer, &(Slubd__Reply)SLUBD__REPLY__INIT);
}

static int answer_output(struct requester *requester, const struct request_job *job,
			 struct failure *failure)
{
	Slubd__Output output = SLUBD__OUTPUT__INIT;
	struct census *census = heap_census(requester->heap);
	struct report report = { .kind = job->report, .census = census, .job = &job->work };
	AUTO_FREE char *text = census ? report_render(&report, job->format) : NULL;

	census_free(census);
	if (!text)
		return fail(failure, -ENOMEM, "slubd has no memory for the report");
	output.text = (ProtobufCBinaryData){ strlen(text), (uint8_t *)text };
	output.problems = job->work.findings.problems;
	answer_with(&requester->answer, OUTPUT, output, &output);
	return 0;
}

static int answer_job(struct requester *requester, struct request_job *job)
{
	Slubd__Grown grown = SLUBD__GROWN__INIT;

	switch (job->work.kind) {
	case HEAP_JOB_GROW:
		grown.arena = job->work.grown.arena;
		grown.slab = job->work.grown.slab;
		answer_with(&requester->answer, GROWN, grown, &grown);
		return 0;
	case HEAP_JOB_CACHE_DESTROY:
	case HEAP_JOB_RECOUNT:
		answer_done(&requester->answer);
		return 0;
	default:
		return answer_output(requester, job, &job->work.failure);
	}
}

static void job_free(struct requester *requester)
{
	findings_deinit(&requester->job->work.findings);
	free(requester->job);
	requester->job = NULL;
}

static void on_job_done(struct heap_job *work)
{
	struct requester *requester = work->context;
	int error = work->error ? work->error : answer_job(requester, requester->job);

	if (error)
		answer_refuse(&requester->answer, error, "%s", work->failure.text);
	job_free(requester);
	requester->answered(requester->context);
}

static int job_submit(struct requester *requester, const struct request_job *wanted,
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
	answer_deinit(&requester->answer);
}

static struct heap_name name_from(ProtobufCBinaryData name)
{
	return (struct heap_name){ name.len ? (const char *)name.data : "", name.len };
}

static int format_from(Slubd__Format wanted, enum report_format *format, struct failure *failure)
{
	if (wanted != SLUBD__FORMAT__FORMAT_TEXT && wanted != SLUBD__FORMAT__FORMAT_JSON)
		return fail(failure, -EINVAL, "there is no format %d; 0 is text and 1 is JSON",
			    (int)wanted);
	*format = wanted == SLUBD__FORMAT__FORMAT_JSON ? REPORT_JSON : REPORT_TEXT;
	return 0;
}

static int cache_from(const Slubd__CacheId *wanted, struct heap_cache_id *cache,
		      struct failure *failure)
{
	if (!wanted)
		return fail(failure, -EINVAL, "the request names no cache");
	*cache = (struct heap_cache_id){ wanted->index, wanted->serial };
	return 0;
}

static int hello_check(const struct requester *requester, const Slubd__Hello *hello,
		       struct failure *failure)
{
	uint64_t id = heap_id(requester->heap);

	if (requester->greeted)
		return fail(failure, -EPROTO, "a connection has only one Hello");
	if (hello->protocol_version != PROTOCOL_VERSION)
		return fail(failure, -EPROTONOSUPPORT,
			    "the client speaks protocol version %u, and slubd " SLUBD_VERSION
			    " version %d; use both from one release",
			    hello->protocol_version, PROTOCOL_VERSION);
	if (hello->layout_version && hello->layout_version != SHM_VERSION)
		return fail(failure, -EPROTONOSUPPORT,
			    "the client knows heap layout version %u, and slubd " SLUBD_VERSION
			    " version %d; use both from one release",
			    hello->layout_version, SHM_VERSION);
	if (hello->heap_id && hello->heap_id != id)
		return fail(failure, -ENOTRECOVERABLE,
			    "slubd now serves another heap (%016" PRIx64 ", not %016" PRIx64
			    "); connect anew, and use --backing-dir to keep a heap over restarts",
			    id, hello->heap_id);
	return 0;
}

static int handle_hello(struct requester *requester, const Slubd__Hello *hello,
			struct failure *failure)
{
	Slubd__Welcome welcome = SLUBD__WELCOME__INIT;
	Slubd__Reply reply = SLUBD__REPLY__INIT;
	int error = hello_check(requester, hello, failure);

	welcome.protocol_version = PROTOCOL_VERSION;
	welcome.layout_version = SHM_VERSION;
	welcome.heap_id = heap_id(requester->heap);
	welcome.daemon_version = SLUBD_VERSION;
	reply.body_case = SLUBD__REPLY__BODY_WELCOME;
	reply.welcome = &welcome;
	if (error) {
		answer_pack_error(&requester->answer, reply, error, failure);
		requester->answer.last = true;
		return 0;
	}
	requester->greeted = true;
	requester->maps_heap = hello->layout_version != 0;
	answer_pack(&requester->answer, &reply);
	return 0;
}

/* Leaves `command` alone if the process cannot be seen. */
static void command_read(pid_t pid, char command[static SHM_COMMAND_SIZE])
{
	char path[32];

	snprintf(path, sizeof(path), "/proc/%d/comm", pid);

	AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC);
	ssize_t length = fd < 0 ? 0 : read(fd, command, SHM_COMMAND_SIZE);

	if (length > 0)
		command[length - 1] = '\0'; /* the kernel's line end */
}

static int handle_attach(struct requester *requester, const Slubd__Attach *attach,
			 struct failure *failure)
{
	struct heap_applicant applicant = { .pid = requester->pid,
					    .uid = requester->uid,
					    .uses_rseq = attach->uses_rseq };
	struct frame_fds *fds = &requester->answer.fds;
	Slubd__Attached attached = SLUBD__ATTACHED__INIT;
	struct heap_identity identity;

	if (!requester->may_get_fds(requester->context))
		return fail(failure, -ETOOMANYREFS,
			    "this process has left too many descriptors from slubd unread");
	command_read(requester->pid, applicant.command);

	int error = heap_attach(requester->heap, &applicant, &identity, failure);

	if (error)
		return error;
	fds->fds[0] = identity.lock_fd;
	fds->count = 1 + (attach->want_memory ? heap_memory_fds(requester->heap, fds->fds + 1) : 0);
	attached.owner = identity.owner;
	attached.program = identity.program;
	answer_with(&requester->answer, ATTACHED, attached, &attached);
	return 0;
}

static int handle_grow(struct requester *requester, const Slubd__Grow *grow,
		       struct failure *failure)
{
	struct request_job job = {
		.work.kind = HEAP_JOB_GROW,
		.work.grow = { .arena = grow->arena,
			       .this_arena = grow->this_arena,
			       .grants = grow->grants,
			       .size = grow->size,
			       .align = grow->align,
			       .wants_list = grow->wants_list,
			       .cpu = grow->cpu },
	};
	int error = cache_from(grow->cache, &job.work.cache, failure);

	return error ? error : job_submit(requester, &job, failure);
}

static int handle_cache_open(struct requester *requester, const Slubd__CacheOpen *wanted,
			     struct failure *failure)
{
	struct heap_cache_spec spec = { name_from(wanted->name), wanted->size, wanted->align,
					wanted->flags };
	Slubd__CacheId cache = SLUBD__CACHE_ID__INIT;
	struct heap_cache_id id;
	int error = heap_cache_open(requester->heap, &spec, &id, failure);

	if (error)
		return error;
	cache.index = id.index;
	cache.serial = id.serial;
	answer_with(&requester->answer, CACHE, cache, &cache);
	return 0;
}

static int handle_cache_destroy(struct requester *requester, const Slubd__CacheDestroy *destroy,
				struct failure *failure)
{
	struct request_job job = { .work.kind = HEAP_JOB_CACHE_DESTROY };
	int error = cache_from(destroy->cache, &job.work.cache, failure);

	return error ? error : job_submit(requester, &job, failure);
}

static int handle_cache_limit(struct requester *requester, const Slubd__CacheLimit *limit,
			      struct failure *failure)
{
	struct heap_cache_id cache;
	int error = cache_from(limit->cache, &cache, failure);

	if (!error)
		error = heap_cache_set_limit(requester->heap, cache, limit->objects, failure);
	if (!error)
		answer_done(&requester->answer);
	return error;
}

static int handle_shrink(struct requester *requester, const Slubd__Shrink *shrink,
			 struct failure *failure)
{
	struct request_job job = {
		.work.kind = HEAP_JOB_SHRINK,
		.work.shrink = { .every_cache = !shrink->cache, .release = shrink->release },
		.report = REPORT_SHRINK,
	};
	int error = format_from(shrink->format, &job.format, failure);

	if (!error && shrink->cache)
		error = cache_from(shrink->cache, &job.work.cache, failure);
	return error ? error : job_submit(requester, &job, failure);
}

static int handle_publish(struct requester *requester, const Slubd__Publish *publish,
			  struct failure *failure)
{
	struct heap_offer offer = { publish->ref, publish->owner, publish->withdrawals };
	int error = heap_publish(requester->heap, name_from(publish->name), offer, failure);

	if (!error)
		answer_done(&requester->answer);
	return error;
}

static int handle_lookup(struct requester *requester, const Slubd__Lookup *lookup,
			 struct failure *failure)
{
	Slubd__Found found = SLUBD__FOUND__INIT;
	int error = heap_lookup(requester->heap, name_from(lookup->name), &found.ref, failure);

	if (!error)
		answer_with(&requester->answer, FOUND, found, &found);
	return error;
}

static int handle_report(struct requester *requester, const Slubd__Report *report,
			 struct failure *failure)
{
	struct request_job job = { .work.kind = HEAP_JOB_COUNT };
	struct heap_name name = name_from(report->name);

	if (!report_find(name.bytes, name.length, &job.report)) {
		char quoted[QUOTED_NAME_LENGTH + 1];

		escape(quoted, sizeof(quoted), name.bytes, name.length, "");
		return fail(failure, -EINVAL, "there is no report '%s'; ask for " REPORT_NAMES,
			    quoted);
	}

	int error = format_from(report->format, &job.format, failure);

	return error ? error : job_submit(requester, &job, failure);
}

static int handle_check(struct requester *requester, const Slubd__Check *check,
			struct failure *failure)
{
	struct request_job job = { .work.kind = HEAP_JOB_CHECK, .report = REPORT_CHECK };
	int error = format_from(check->format, &job.format, failure);

	return error ? error : job_submit(requester, &job, failure);
}

static int handle_resize(struct requester *requester, const Slubd__Resize *resize,
			 struct failure *failure)
{
	struct request_job job = { .report = REPORT_RESIZE };
	int error = format_from(resize->format, &job.format, failure);

	if (!error)
		error = heap_resize(requester->heap, resize->size, failure);
	return error ? error : answer_output(requester, &job, failure);
}

static bool needs_layout(Slubd__Request__BodyCase body)
{
	return body == SLUBD__REQUEST__BODY_ATTACH || body == SLUBD__REQUEST__BODY_GROW ||
	       body == SLUBD__REQUEST__BODY_PUBLISH || body == SLUBD__REQUEST__BODY_RECOUNT;
}

/* A handler makes the answer, submits a job, or returns an error for the caller to answer with. */
static int request_dispatch(struct requester *requester, const Slubd__Request *request,
			    struct failure *failure)
{
	if (!requester->greeted && request->body_case != SLUBD__REQUEST__BODY_HELLO)
		return fail(failure, -EPROTO, "the first request must be Hello");
	if (!requester->maps_heap && needs_layout(request->body_case))
		return fail(failure, -EPROTO, "this request needs a Hello that named the layout");

	switch (request->body_case) {
	case SLUBD__REQUEST__BODY_HELLO:
		return handle_hello(requester, request->hello, failure);
	case SLUBD__REQUEST__BODY_ATTACH:
		return handle_attach(requester, request->attach, failure);
	case SLUBD__REQUEST__BODY_GROW:
		return handle_grow(requester, request->grow, failure);
	case SLUBD__REQUEST__BODY_CACHE_OPEN:
		return handle_cache_open(requester, request->cache_open, failure);
	case SLUBD__REQUEST__BODY_CACHE_DESTROY:
		return handle_cache_destroy(requester, request->cache_destroy, failure);
	case SLUBD__REQUEST__BODY_CACHE_LIMIT:
		return handle_cache_limit(requester, request->cache_limit, failure);
	case SLUBD__REQUEST__BODY_RECOUNT:
		return job_submit(requester, &(struct request_job){ .work.kind = HEAP_JOB_RECOUNT },
				  failure);
	case SLUBD__REQUEST__BODY_SHRINK:
		return handle_shrink(requester, request->shrink, failure);
	case SLUBD__REQUEST__BODY_PUBLISH:
		return handle_publish(requester, request->publish, failure);
	case SLUBD__REQUEST__BODY_LOOKUP:
		return handle_lookup(requester, request->lookup, failure);
	case SLUBD__REQUEST__BODY_REPORT:
		return handle_report(requester, request->report, failure);
	case SLUBD__REQUEST__BODY_CHECK:
		return handle_check(requester, request->check, failure);
	case SLUBD__REQUEST__BODY_RESIZE:
		return handle_resize(requester, request->resize, failure);
	default:
		return fail(failure, -EOPNOTSUPP,
			    "the request is empty, or unknown to slubd " SLUBD_VERSION);
	}
}

bool request_handle(struct requester *requester, const uint8_t *bytes, size_t length)
{
	Slubd__Request *request = slubd__request__unpack(NULL, length, bytes);
	struct failure failure;
	int error = request ? request_dispatch(requester, request, &failure)
			    : fail(&failure, -EBADMSG, "the frame is not a Request of slub.proto");

	if (error) {
		answer_refuse(&requester->answer, error, "%s", failure.text);
		requester->answer.last |= !request || !requester->greeted;
	}
	if (request)
		slubd__request__free_unpacked(request, NULL);
	return !requester->job;
}

/* The handlers of Hello, and of the requests of a process that maps the heap. */
#include "daemon/control/door.h"
#include "daemon/control/request-handlers.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>

static_assert(FRAME_MAX_FDS >= 2 + SHM_MAX_ARENAS, "a lock, the control file and the arenas");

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
	return heap_obstacle(requester->heap)
		       ? fail(failure, -EBUSY, "%s", heap_obstacle(requester->heap))
		       : 0;
}

static int fds_check_allowance(const struct requester *requester, struct failure *failure)
{
	if (requester->may_get_fds(requester->context))
		return 0;
	return fail(failure, -ETOOMANYREFS,
		    "this process has left too many descriptors from slubd unread");
}

static int door_attach(struct requester *requester, struct failure *failure)
{
	int error = fds_check_allowance(requester, failure);

	if (error)
		return error;

	int fd = fcntl(requester->door->outside, F_DUPFD_CLOEXEC, 0);

	if (fd < 0)
		return fail(failure, -errno,
			    "slubd has no descriptors left; raise its limit on open files");
	requester->answer.fds = (struct frame_fds){ { fd }, 1 };
	return 0;
}

int handle_hello(struct requester *requester, const Slubd__Request *request,
		 struct failure *failure)
{
	const Slubd__Hello *hello = request->hello;
	Slubd__Reply *reply =
		REPLY_WITH(WELCOME, welcome, welcome, .protocol_version = PROTOCOL_VERSION,
			   .layout_version = SHM_VERSION, .heap_id = heap_id(requester->heap),
			   .daemon_version = SLUBD_VERSION);
	int error = hello_check(requester, hello, failure);

	if (!error && hello->wants_door && hello->layout_version && requester->door)
		error = door_attach(requester, failure);
	if (error) {
		answer_pack_error(&requester->answer, *reply, error, failure);
		requester->answer.last = true;
		return 0;
	}
	requester->greeted = true;
	requester->maps_heap = hello->layout_version != 0;
	answer_pack(&requester->answer, reply);
	return 0;
}

int handle_attach(struct requester *requester, const Slubd__Request *request,
		  struct failure *failure)
{
	const Slubd__Attach *attach = request->attach;
	struct heap_credentials credentials = { .pid = requester->pid,
						.uid = requester->uid,
						.uses_rseq = attach->uses_rseq };
	struct frame_fds *fds = &requester->answer.fds;
	struct heap_identity identity;
	struct heap_name command = name_from(attach->command);

	if (command.length >= sizeof(credentials.command) ||
	    memchr(command.bytes, 0, command.length))
		return fail(failure, -EINVAL, "a command has up to %zu bytes, none of them 0",
			    sizeof(credentials.command) - 1);
	memcpy(credentials.command, command.bytes, command.length);

	int error = fds_check_allowance(requester, failure)
			    ?: heap_attach(requester->heap, &credentials, &identity, failure);

	if (error)
		return error;
	fds->fds[0] = identity.lock_fd;
	fds->count = 1 + (attach->want_memory ? heap_memory_fds(requester->heap, fds->fds + 1) : 0);
	answer_pack(&requester->answer,
		    REPLY_WITH(ATTACHED, attached, attached, .owner = identity.owner,
			       .program = identity.program, .key = identity.key));
	return 0;
}

int handle_rename(struct requester *requester, const Slubd__Request *request,
		  struct failure *failure)
{
	const Slubd__Rename *asked = request->rename;
	struct heap_rename rename = { asked->owner, asked->key, name_from(asked->command),
				      asked->program };
	int error = heap_rename(requester->heap, &rename, failure);

	if (!error)
		answer_pack(&requester->answer,
			    REPLY_WITH(ATTACHED, attached, attached, .owner = rename.owner,
				       .program = rename.program, .key = rename.key));
	return error;
}

static int answer_grown(struct requester *requester, struct request_job *job)
{
	/* Many clients may be waiting their turn to grow. */
	heap_note_progress(requester->heap);
	answer_pack(&requester->answer,
		    REPLY_WITH(GROWN, grown, grown, .arena = job->work.grow.granted_arena,
			       .slab = job->work.grow.granted_slab));
	return 0;
}

int handle_grow(struct requester *requester, const Slubd__Request *request, struct failure *failure)
{
	const Slubd__Grow *grow = request->grow;
	struct request_job job = {
		.work.kind = HEAP_JOB_GROW,
		.work.grow = { .arena = grow->arena,
			       .this_arena = grow->this_arena,
			       .grants = grow->grants,
			       .size = grow->size,
			       .align = grow->align,
			       .wants_room = grow->wants_room,
			       .extends = grow->extends,
			       .wants_list = grow->wants_list,
			       .cpu = grow->cpu },
		.answer = answer_grown,
	};
	int error = cache_from(grow->cache, &job.work.cache, failure);

	return error ? error : request_submit(requester, &job, failure);
}

int handle_recount(struct requester *requester, const Slubd__Request *request,
		   struct failure *failure)
{
	(void)request;
	return request_submit(requester, &(struct request_job){ .work.kind = HEAP_JOB_RECOUNT },
			      failure);
}

int handle_publish(struct requester *requester, const Slubd__Request *request,
		   struct failure *failure)
{
	const Slubd__Publish *publish = request->publish;
	struct heap_offer offer = { publish->ref, publish->owner, publish->withdrawals };

	return heap_publish(requester->heap, name_from(publish->name), offer, failure);
}

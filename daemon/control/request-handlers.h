/* The handlers of requests, and what they share. A handler makes the answer, starts a job or a
 * query that will, or returns an error for dispatch.c to answer with. If it does none of these, the
 * answer is an empty Reply, which means success. */
#pragma once

#include "daemon/control/request.h"
#include "proto/slub.pb-c.h"

typedef int request_handler(struct requester *requester, const Slubd__Request *request,
			    struct failure *failure);

/* request-client.c: the greeting, and what only a process that maps the heap asks for. */
request_handler handle_hello, handle_attach, handle_rename, handle_grow, handle_recount,
	handle_publish;
/* request-manage.c: caches, names, channels, maps and the whole heap. */
request_handler handle_cache_open, handle_cache_find, handle_cache_destroy, handle_cache_limit,
	handle_cache_reserve, handle_cache_tune, handle_shrink, handle_check, handle_resize,
	handle_lookup, handle_free_object, handle_free_objects, handle_channel_open,
	handle_channel_destroy, handle_map_open, handle_map_destroy;
/* request-report.c */
request_handler handle_report, handle_census, handle_map_slabs;

/* request.c has the rest. A request_job is a request that the heap serves as a job. */
struct request_job {
	struct heap_job work;
	enum report_format format;
	/* Makes the answer once the work has succeeded; NULL for an empty one. */
	int (*answer)(struct requester *requester, struct request_job *job);
};

/* Submits a copy of `wanted` to the heap. */
int request_submit(struct requester *requester, const struct request_job *wanted,
		   struct failure *failure);

struct heap_name name_from(ProtobufCBinaryData name);
int format_from(Slubd__Format wanted, enum report_format *format, struct failure *failure);
int cache_from(const Slubd__CacheId *wanted, struct heap_cache_id *cache, struct failure *failure);

void answer_pack(struct answer *answer, const Slubd__Reply *reply);
void answer_pack_error(struct answer *answer, Slubd__Reply reply, int error,
		       const struct failure *failure);
/* Makes an empty Reply, unless there is an answer already. */
void answer_finish(struct answer *answer);
/* `text` is NULL if there was no memory for it. */
int answer_output(struct answer *answer, const char *text, uint64_t problems,
		  struct failure *failure);

/* Makes a Reply from the names of its body in the enum and in the union, the body's type, and the
 * body's fields, as in REPLY_WITH(FOUND, found, found, .ref = ref). */
#define REPLY_WITH(CASE, member, type, ...)                                               \
	LOCAL_MESSAGE(Slubd__Reply, slubd__reply, .body_case = SLUBD__REPLY__BODY_##CASE, \
		      .member = LOCAL_MESSAGE(__typeof__(*((Slubd__Reply *)0)->member),   \
					      slubd__##type, __VA_ARGS__))

/* The life of one report. Its message (slub.proto) is gathered from the heap on the event loop.
 * A worker then finishes the message, and writes it as text, as JSON or as a packed Reply.
 * docs/reports.md describes each report.
 *
 * A new report is a message, a `struct report_kind`, and a line in catalog.c's table. */
#pragma once

#include "daemon/debug/journal.h"
#include "daemon/report/account.h"
#include "daemon/report/query.h"
#include "daemon/report/trend.h"

enum {
	REPORT_WILDCARDS = 2,
	REPORT_KEYS = QUERY_MAX_ARGUMENTS,
	REPORT_VALUE_SIZE = SHM_OBJECT_NAME_SIZE,
};

#define JSON_FIELDS(...) ((const char *const[]){ __VA_ARGS__, NULL })

struct report;

struct report_kind {
	const char *path;	       /* where a part "*" stands for any */
	const char *keys[REPORT_KEYS]; /* of its arguments */
	/* A census is taken before each call of `gather`, and its Statistics become the message. */
	enum {
		CENSUS_NONE,
		CENSUS_OF_LAST_COUNT,
		CENSUS_OF_FRESH_COUNT,
	} census;
	bool names_accounts;	   /* of the census's clients and programs */
	enum listing_kind listing; /* for the kinds in objects.c */
	/* Tells whether it will read the heap's contents, however long that takes. May be NULL. */
	bool (*scans)(const struct report *report);
	/* Runs on the event loop until about `report->deadline`, and returns -EINPROGRESS to be
	 * called again. It may ignore a starved model. May be NULL. */
	int (*gather)(struct report *report, struct failure *failure);
	/* Builds the rest of the message on the worker, without the heap. May be NULL. */
	void (*finish)(struct report *report);
	void (*write_text)(FILE *out, const void *message);
	/* Is NULL if the JSON is that of the message. */
	void (*write_json)(FILE *out, const void *message);
	const char *media_type;		/* for a text that is not plain, and has no JSON form */
	const char *const *json_fields; /* NULL for all of them */
	Slubd__Reply__BodyCase reply;	/* its place in a Reply, if it is served as a message */
};

/* Sums a counter over all the caches or channels that there have been, so that it never falls. */
struct running_sum {
	uint64_t total;
	struct {
		uint32_t serial;
		uint64_t seen;
	} slots[SHM_MAX_CACHES];
};

static_assert(SHM_MAX_CHANNELS <= SHM_MAX_CACHES, "a running sum has a slot for each channel");

/* What reports draw on besides the heap. It lasts from one report to the next. */
struct report_sources {
	struct accounts *accounts;
	struct journal *journal;
	struct tracer *tracer;
	struct running_sum refusals, redeliveries;
	struct trend trend; /* Only the worker that writes the reports uses it. */
};

/* Returns NULL without memory. */
struct tracer *tracer_new(struct event_base *events, struct heap *heap);
/* Accepts NULL. */
void tracer_free(struct tracer *tracer);

struct report {
	const struct report_kind *kind;
	enum report_format format;
	char wildcards[REPORT_WILDCARDS][REPORT_VALUE_SIZE];
	char values[REPORT_KEYS][REPORT_VALUE_SIZE]; /* as the keys; empty if not given */
	bool remote;
	bool may_change;
	struct report_sources *sources;
	struct heap *heap;
	int64_t deadline;

	struct model model;
	struct stacks stacks;
	void *message; /* set by the kind's `gather` or `finish` */
	void *state;   /* the kind's own, in the model */
	struct census *census;
	int64_t census_at;
	struct leaks *leaks;
};

int report_init(struct report *report, const struct query_request *request,
		struct failure *failure);
void report_deinit(struct report *report);

/* Works until about `deadline`. Returns -EINPROGRESS to be called again. */
int report_gather(struct report *report, struct heap *heap, int64_t deadline,
		  struct failure *failure);
/* Completes the message of a report that is gathered. Returns false without memory. */
bool report_finish(struct report *report);
/* Finishes and writes a report that is gathered, and fills in the whole result. */
void report_render(struct report *report, struct query_result *result);

/* Returns a message's text or JSON, for free(), or NULL without memory. */
char *message_render(const void *message, const struct report_kind *kind, enum report_format format,
		     size_t *length);

/* The rest is for the kinds of report. */

#define fail_report_memory(failure) fail(failure, -ENOMEM, "slubd has no memory for the report")

/* Returns the value of one of the kind's keys, or NULL if it was not given. */
const char *report_argument(const struct report *report, const char *key);
/* Leaves `*number` alone if the argument was not given. */
int report_number(const struct report *report, const char *key, uint64_t least, uint64_t most,
		  uint64_t *number, struct failure *failure);
int report_find_cache(const struct report *report, const char *name, struct heap_cache_id *id,
		      struct failure *failure);
/* Reads the arguments cache, program, client and owner. */
int report_filter(const struct report *report, struct listing_request *request,
		  struct failure *failure);

void slabinfo_write_text(FILE *out, const void *message);
/* These two write the indented lines under a channel's row. `owner` may be NULL. */
void transience_write_text(FILE *out, bool is_transient, bool is_inbox, const Slubd__Opener *owner);
void claims_write_text(FILE *out, const Slubd__Claims *claims);
void leaks_write_text(FILE *out, const void *message);

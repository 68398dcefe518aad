/* Reports: the table of them, and the life of one. It is gathered from the heap on the event loop,
 * then written, in any thread, from what was gathered alone. docs/reports.md describes each.
 *
 * A new report is a `struct report_kind` in a file of its own, and a line in report.c's table. */
#pragma once

#include "daemon/heap/heap.h"
#include "daemon/report/model.h"
#include "daemon/report/query.h"

#include <stdio.h>

enum {
	REPORT_WILDCARDS = 2,
	REPORT_KEYS = QUERY_MAX_ARGUMENTS,
	REPORT_VALUE_SIZE = SHM_OBJECT_NAME_SIZE,
};

#define REPORT_FORMAT(format) (1U << (format))
#define REPORT_TEXT_AND_JSON (REPORT_FORMAT(REPORT_TEXT) | REPORT_FORMAT(REPORT_JSON))

struct report;

struct report_kind {
	const char *path;	       /* where a part "*" stands for any */
	const char *keys[REPORT_KEYS]; /* of its arguments */
	unsigned formats;
	const char *media_type; /* of its text, or NULL for plain */
	bool counts;		/* it wants a census that is as fresh as can be afforded */
	/* Whether it will read the heap's contents, for however long that takes. May be NULL. */
	bool (*scans)(const struct report *report);
	/* Works until about `deadline`. Returns -EINPROGRESS to be called again. */
	int (*gather)(struct report *report, struct heap *heap, int64_t deadline,
		      struct failure *failure);
	void (*write)(struct report *report, FILE *out);
};

/* The refusals of all the caches that there have been, so that the sum never falls. */
struct refusals {
	uint64_t total;
	struct {
		uint32_t serial;
		uint64_t seen;
	} caches[SHM_MAX_CACHES];
};

struct report {
	const struct report_kind *kind;
	enum report_format format;
	char wildcards[REPORT_WILDCARDS][REPORT_VALUE_SIZE];
	char values[REPORT_KEYS][REPORT_VALUE_SIZE]; /* as the keys; empty if not given */
	struct refusals *refusals;		     /* kept from one report to the next */
	struct journal *journal;
	struct tracer *tracer;
	bool remote;
	bool may_change;

	/* What was gathered. */
	uint64_t heap_id;
	struct census *census;
	const struct census_cache *cache; /* in the census */
	struct listing *listing;
	struct leaks *leaks;
	struct fault_totals faults;
	void *flat; /* the kind's own, for free() */

	struct model model;
};

int report_init(struct report *report, const struct query_request *request,
		struct failure *failure);
void report_deinit(struct report *report);

/* Fills in the whole result. */
void report_render(struct report *report, struct query_result *result);

/* For the kinds. */

extern const struct report_kind report_aliases, report_attribute, report_buddyinfo, report_cache,
	report_channels, report_clients, report_errors, report_leaks, report_map, report_meminfo,
	report_metrics, report_names, report_objects, report_sites, report_slab, report_slabinfo,
	report_statistics, report_trace, report_whatis;

#define fail_report_memory(failure) fail(failure, -ENOMEM, "slubd has no memory for the report")

/* The value of one of the kind's keys, or NULL if it was not given. */
const char *report_argument(const struct report *report, const char *key);
/* Leaves `*number` alone if it was not given. */
int report_number(const struct report *report, const char *key, uint64_t least, uint64_t most,
		  uint64_t *number, struct failure *failure);
/* Reads the arguments program, client and owner. */
int report_owner_filter(const struct report *report, struct listing_request *request,
			struct failure *failure);

int report_gather_census(struct report *report, struct heap *heap, int64_t deadline,
			 struct failure *failure);

void report_write_json(struct report *report, FILE *out, const ProtobufCMessage *message,
		       const char *const *only);
void report_write_reply(FILE *out, const Slubd__Reply *reply);

void meminfo_write_text(FILE *out, const Slubd__Statistics *statistics);
void slabinfo_write_text(FILE *out, const Slubd__Statistics *statistics);
void channels_write_text(FILE *out, const Slubd__Statistics *statistics);
void clients_write_text(FILE *out, const Slubd__Statistics *statistics);

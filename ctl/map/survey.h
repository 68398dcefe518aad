/* A cache's slabs and their holders, gathered from the pages of its map and checked. */
#pragma once

#include "ctl/session.h"

enum holder_kind {
	HOLDER_FREE,
	HOLDER_CPU,
	HOLDER_CLIENT,
	HOLDER_PERSISTENT,
	HOLDER_QUEUED,
	HOLDER_HELD,
	HOLDER_UNKNOWN,
};

extern const char *const holder_kinds[];

struct holder {
	enum holder_kind kind;
	uint32_t id;
	int32_t pid;
	char *command;
	uint64_t objects, bytes;
	size_t rank;	/* its place in the survey's holders */
	uint64_t tally; /* scratch; 0 once the survey is taken */
	size_t tallied_slab;
};

struct run {
	struct holder *holder;
	uint32_t objects;
};

struct slab {
	size_t position; /* in the survey */
	uint32_t number, node;
	uint64_t offset, stride;
	uint32_t objects, used, on_cpus;
	struct run main;  /* the owner with the most objects here, or none */
	struct run *runs; /* NULL once the survey is not `detailed` */
	size_t run_count;
};

struct survey {
	/* The caller sets these. */
	uint64_t from, limit;  /* in slabs */
	uint64_t detail_limit; /* in objects */

	bool detailed;
	bool cut; /* slabs may follow the last */
	uint64_t objects;
	struct slab *slabs;
	size_t slab_count;
	struct holder **holders; /* the owners by their bytes, then the rest */
	size_t holder_count;
	void *holder_tree;
};

int survey_take(struct survey *survey, struct session *session, const char *cache,
		struct failure *failure);
void survey_deinit(struct survey *survey);

static inline bool holder_is_owner(const struct holder *holder)
{
	return holder->kind != HOLDER_FREE && holder->kind != HOLDER_CPU;
}

/* The values that pass through heap.h to the layers below it, and back. */
#pragma once

#include "shm/layout.h"

#include <stdbool.h>
#include <sys/types.h>

/* This name comes from a socket, so it need not end in NUL. */
struct heap_name {
	const char *bytes;
	size_t length;
};

#define LITERAL(text) ((struct heap_name){ text, sizeof(text) - 1 })

struct heap_cache_id {
	uint32_t index;
	uint32_t serial;
	uint32_t alias; /* the serial of the alias for a merged cache, or else 0 */
};

struct heap_channel_id {
	uint32_t index;
	uint32_t serial;
};

struct heap_channel {
	uint64_t capacity;	   /* 0 opens the channel only if it exists */
	uint32_t flags;		   /* SHM_CHANNEL_FLAGS, and as a result those that it has */
	bool is_any_kind;	   /* one that exists may have other flags */
	uint32_t owner;		   /* of the client that asks */
	struct heap_channel_id id; /* a result */
};

struct heap_map {
	uint64_t capacity; /* 0 opens the map only if it exists */
	uint64_t max_bytes;
	bool evicts;
	/* These are results. */
	struct heap_channel_id id;
	uint32_t page;
	uint64_t seed;
};

/* These are the credentials of a process that asks for an identity. */
struct heap_credentials {
	pid_t pid;
	uid_t uid;
	char command[SHM_COMMAND_SIZE]; /* only this is the process's own claim */
	bool uses_rseq;
};

struct heap_identity {
	uint32_t owner;
	uint32_t program;
	int lock_fd; /* the caller sends and closes it; the identity ends with its last copy */
	uint64_t key;
};

/* A client's request for another name. `program` is the tag that it uses, and then the new one. */
struct heap_rename {
	uint32_t owner;
	uint64_t key;
	struct heap_name command;
	uint32_t program;
};

/* An offer is an object that a client wants to publish under a name (registry/name.h). */
struct heap_offer {
	uint64_t ref;
	uint32_t owner;
	uint32_t withdrawals;
};

struct heap_fault {
	struct shm_fault posted; /* only its kind and its count of bytes have been checked */
	char cache_name[SHM_CACHE_NAME_SIZE]; /* empty if the cache has been destroyed */
};

struct fault_totals {
	uint64_t of_kind[FAULT_KINDS]; /* since this daemon started */
	uint64_t lost; /* for lack of room in the control file, since the heap was created */
};

/* A growth is a request for more slabs, together with its progress and its result. */
struct heap_growth {
	uint32_t arena;
	bool this_arena; /* no other arena will do */
	uint32_t grants; /* the pool's count when the client searched it */
	uint64_t size;	 /* these four describe a large object */
	uint64_t align;
	bool wants_room;  /* it is growing */
	uint32_t extends; /* its slab, if that is to be lengthened */
	bool wants_list;  /* on `cpu` */
	uint32_t cpu;
	bool for_reserve;
	uint64_t reserve; /* in objects */

	/* The result is a new slab, or 0 if the client should search the arena's pool again. */
	uint32_t granted_arena;
	uint32_t granted_slab;

	uint64_t room;		 /* the tail that a large object should get */
	bool limited;		 /* the cache or locked memory is at its limit */
	bool awaited_strays;	 /* it has waited for the reclaim of what a sweep had found */
	bool cramped;		 /* memory is too short to leave gaps between slabs */
	uint64_t starved_arenas; /* the kernel has refused pages for these */
};

enum {
	FINDINGS_KEPT = 100,
};

/* These are the results of a consistency check of the heap. */
struct findings {
	uint64_t slabs;
	uint64_t objects;
	uint64_t problems;
	char *sentences[FINDINGS_KEPT]; /* the first problems; NULL where there are no more */
};

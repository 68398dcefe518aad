/* The private structures behind the handles of slub.h: a heap, a cache and a channel. */
#pragma once

#include "client/handle/descriptor.h"
#include "client/handle/error.h"
#include "client/handle/rpc-queue.h"
#include "client/include/slub.h"
#include "shm/claim.h"
#include "shm/footprint.h"
#include "shm/geometry.h"
#include "shm/rseq.h"

#include <pthread.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/types.h>
#include <sys/un.h>

enum {
	/* One of two tables maps a size to its class. A table's step divides all of its classes. */
	SMALL_STEP = 8,
	SMALL_LIMIT = 1024,
	BIG_STEP = 256,
	LARGEST_KERNEL_PAGE = 64 << 10,
	MAX_HEAPS_AT_EXIT = 64,
	MAX_STOCKS = 1024, /* threads on higher CPUs count toward a quota without one */
};

enum {
	/* An object from this CPU's list satisfies these flags with no further work. */
	QUIET_FLAGS = SLUB_NOWAIT | SLUB_THISNODE,
	ALLOC_FLAGS = QUIET_FLAGS | SLUB_ZERO | SLUB_PERSIST,
	CONNECT_FLAGS =
		SLUB_SAME_ADDRESS | SLUB_INTERRUPTIBLE | SLUB_INHERIT_HOLDS | SLUB_READ_ONLY,
};

/* Starting on a cache line keeps a fast path's time from depending on its neighbours' sizes. */
#define FAST_PATH __attribute__((aligned(64), hot))

enum connection_state {
	CONNECTION_NONE,     /* any socket in the handle is the parent's */
	CONNECTION_GREETING, /* the Hello is out */
	CONNECTION_READY,
	CONNECTION_ATTACHING, /* the request for an identity is out */
};

/* The part of a quota that one CPU may use without touching the account (quota.c). It has the
 * difference of the two sums, which only rise. */
struct stock {
	uint64_t given;
	uint64_t taken;
} __attribute__((aligned(SHM_LINE_SIZE)));

/* The state that a forked child must not inherit. The kernel zeroes it there (MADV_WIPEONFORK).
 * Zero shuts the fast paths without an extra test, and is also an unlocked mutex. */
struct heap_process {
	/* A byte that is set says that the footprint has that range. This comes first, so that the
	 * fast path indexes the handle's own address. */
	uint8_t known_ranges[SHM_MAX_RANGES];
	uint32_t rseq_cpus; /* the number of CPUs, or 0 to shut the fast paths */
	uint32_t holder;    /* CLIENT c, or 0 without an identity */
	uint64_t fast_span; /* with one arena, offsets below it have a backed page map */
	uint32_t persistent_holder;
	uint32_t owner;
	uint64_t key; /* proves the identity to the daemon */
	struct shm_footprint *footprint;
	bool persists; /* its program knows that it makes persistent objects */
	/* These serve a quota (quota.c). */
	bool counts;
	uint32_t counted_cpus; /* as `rseq_cpus`, for the paths that count */
	uint64_t counted_span; /* as `fast_span` */
	uint64_t stock_limit;
	struct shm_account *account;
	const struct shm_account *program_account;
	uint64_t admitted;  /* bytes of allocations that are under way */
	int64_t recount_at; /* the earliest time for the next recount */
	int64_t missing;    /* bytes that the last recount found, and did not add */
	uint64_t injection_calls;
	uint64_t injected;
	void *lock_mapping;				  /* keeps the identity alive */
	uint64_t claimed_channels[SHM_MAX_CHANNELS / 64]; /* those where it may have a claim */
	bool has_watched;  /* its ready set may be in use (watch.c) */
	bool has_unpinned; /* some channel's handle `is_unpinned` */
	enum connection_state connection;
	pthread_mutex_t name_mutex;
	pthread_mutex_t handles_mutex;
	bool handles_counted;						/* (handle.c) */
	uint64_t hold_removals __attribute__((aligned(SHM_LINE_SIZE))); /* (hold-table.c) */
	uint32_t forks;		 /* odd while a child may be copying the holds (fork.c) */
	uint32_t deferred_holds; /* the entries whose removal waits for that */
	struct stock stocks[MAX_STOCKS];
	struct queue callers __attribute__((aligned(SHM_LINE_SIZE)));
	struct queue publishers;
	struct answers answers;
};

static_assert(offsetof(struct heap_process, rseq_cpus) % 8 == 0 &&
		      offsetof(struct heap_process, holder) ==
			      offsetof(struct heap_process, rseq_cpus) + 4,
	      "one aligned load fetches both (rseq-x86-64.h)");

/* A process's open caches, or its open channels (handle.c). */
struct handles {
	struct handle *first;
	uint32_t counts[SHM_MAX_CACHES]; /* by slot */
};
static_assert(SHM_MAX_CHANNELS <= SHM_MAX_CACHES, "`counts` serves both");

/* What a fork passes to its child, so that it can inherit the holds (fork.c). */
struct handover {
	struct kept_socket parents_end;
	struct kept_socket childs_end;
	void *lock_mapping; /* the parent's */
	bool is_open;
};

struct slub_heap {
	union {
		struct heap_process process;
		char wiped_pages[(sizeof(struct heap_process) / LARGEST_KERNEL_PAGE + 1) *
				 LARGEST_KERNEL_PAGE];
	};
	ptrdiff_t rseq_area;
	struct shm_view view;
	const char *small_lists[SMALL_LIMIT / SMALL_STEP]; /* each class's list on CPU 0 */
	uint8_t big_classes[GEOMETRY_MAX_CLASS_SIZE / BIG_STEP];
	bool uses_rseq;
	bool is_checked; /* by AddressSanitizer or valgrind (checker.c) */
	bool is_lost;	 /* the daemon serves another heap */
	bool interruptible;
	bool same_address;
	bool shares_pids; /* with the daemon, when this process or its parent last attached */
	int timeout_ms;
	uint64_t id;
	struct sockaddr_un address; /* slub-gdb.py finds it by the id before it */
	dev_t device; /* these two are the control file's, since a copy of a heap has the same id */
	ino_t inode;
	/* The name that was chosen, or NULL. It alternates between the two buffers, so that a fork
	 * in another thread finds a whole one. */
	const char *name;
	char names[2][SHM_COMMAND_SIZE];
	struct kept_socket socket;
	struct kept_socket door;
	char *long_path;	  /* the socket's absolute path, if that does not fit `address` */
	uint64_t *checked_blocks; /* the bitmaps of checker.c */
	uint64_t modules[256];	  /* a cache of module numbers (track.c) */
	struct handles caches;
	struct handles channels;
	struct directory_entry *entry;
	bool is_read_only;
	bool inherits_holds;
	const char *cut_off; /* why a forked child has lost the objects, or NULL */
	struct handover handover;
	uint32_t hold_levels;		  /* of `holds` that may have entries */
	uint64_t holds[SHM_HOLD_ENTRIES]; /* the private half of each entry (hold-table.c) */
};

/* The first member of a cache's or a channel's handle (handle.c). It comes first because valgrind
 * may report a block as lost if all pointers lead to its inside. */
struct handle {
	struct handle *next;
	struct handle **link; /* the pointer to it */
	uint32_t index;	      /* of its slot */
	uint32_t serial;
};

struct slub_cache {
	struct handle handle;
	const char *lists; /* CPU 0's list, or one that is never set up, to shut the fast path */
	struct slub_heap *heap;
	uint32_t list_offset; /* as in the page map, or UINT32_MAX if the cache is destroyed */
	/* These are the holders of its objects in this process and on CPU 0. With a constructor
	 * they have CONSTRUCTED, so the fast paths serve only constructed objects. */
	uint32_t holder;
	uint32_t on_cpu;
	uint32_t alias;
	/* These are copied from the heap's handle, to spare the fast paths a dependent load. */
	ptrdiff_t rseq_area;
	struct shm_view view;
	void (*constructor)(void *object);
	struct iovec sheaf; /* the pages of the sheaf that this handle serves, if any (sheaf.c) */
};

struct slub_channel {
	struct handle handle;
	struct slub_heap *heap;
	struct ring ring;
	struct channel_watch *watch;
	/* A lower bound on the ring's `head`. With it, a sender reads the receivers' cache line
	 * only when the ring seems full. */
	uint64_t known_head;
	uint32_t owner; /* of an inbox, or 0 */
	bool is_acked;
	bool is_transient;
	bool has_nacked;  /* since its last claim */
	bool is_unpinned; /* the channel was destroyed before this forked child could pin it */
	uint32_t salt;
	struct cells cells; /* if it is acknowledged */
};

/* These add a new handle to the heap's list, and pin its slot. The process has an identity. */
void cache_link(struct slub_cache *cache);
void channel_link(struct slub_channel *channel);
/* Tells the daemon that a transient channel is pinned. Returns false if it has ended already. */
bool channel_keep(const struct slub_channel *channel);
/* Whether the process has a channel open that its forked child must keep from ending. */
bool channels_need_keeping(const struct slub_heap *heap);
/* Takes a handle off `list`. Unless another handle has the same slot, that ends the process's
 * claims there, and unpins the slot. */
void handle_unlink(struct slub_heap *heap, struct handles *list, const struct handle *handle);
/* Pins the slots of the handles that a forked child has inherited, under its new identity. */
void handles_pin_again(struct slub_heap *heap);

static inline void cache_free_handle(struct slub_cache *cache)
{
	if (cache->sheaf.iov_base)
		munmap(cache->sheaf.iov_base, cache->sheaf.iov_len);
	free(cache);
}

/* The heaps whose debugging state must be cleaned up at exit(). One may be listed twice. */
extern struct slub_heap *heaps_at_exit[MAX_HEAPS_AT_EXIT];
/* Returns false if the table is full. */
bool heaps_at_exit_add(struct slub_heap *heap);

/* Returns the holder CLIENT c for this process, or 0 in a forked child without an identity. */
static inline uint32_t identity_holder(const struct slub_heap *heap)
{
	return load_acquire(&heap->process.holder);
}

static inline int heap_check_not_cut_off(const struct slub_heap *heap)
{
	return heap->cut_off ? error_note(-ENOTRECOVERABLE, heap->cut_off) : 0;
}

/* Each call that allocates, or writes to an object, begins its slow path with this. */
static inline int heap_check_writable(const struct slub_heap *heap)
{
	if (likely(!heap->is_read_only))
		return 0;
	return heap_check_not_cut_off(heap)
		       ?: error_note(-EROFS, "the heap was connected with SLUB_READ_ONLY");
}

/* Returns this process's record in the control file. */
static inline uint32_t heap_slot(const struct slub_heap *heap)
{
	return heap->process.owner % SHM_MAX_CLIENTS;
}

static inline struct shm_client *heap_client(const struct slub_heap *heap)
{
	return view_client(&heap->view, heap->process.owner);
}

ALWAYS_INLINE bool heap_knows_range(const struct slub_heap *heap, uint32_t index)
{
	return load_acquire(&heap->process.known_ranges[index >> SHM_RANGE_SHIFT]);
}

/* Adds a word's range to the footprint. This must precede any store that makes the word name the
 * process, except those of shm/, which add the range themselves. */
ALWAYS_INLINE void heap_enter_range(struct slub_heap *heap, uint32_t index)
{
	uint8_t *known = &heap->process.known_ranges[index >> SHM_RANGE_SHIFT];

	if (likely(load_relaxed(known)))
		return;
	footprint_add(heap->process.footprint, index);
	store_release(known, 1);
}

/* Another thread may change the process's program at any time. */
ALWAYS_INLINE const struct shm_account *heap_program_account(const struct slub_heap *heap)
{
	return load_relaxed(&heap->process.program_account);
}

/* Returns the holder HEAP t for the process's program, which keeps its tag from then on. */
static inline uint32_t heap_persistent_holder(struct slub_heap *heap)
{
	struct heap_process *process = &heap->process;
	uint32_t holder = load_relaxed(&process->persistent_holder);

	if (unlikely(!load_acquire(&process->persists))) {
		store_ordered(&heap->view.programs[word_id(holder)].persists, 1);
		store_release(&process->persists, true);
	}
	return holder;
}

static inline uint32_t cache_debug(const struct slub_heap *heap, uint32_t cache)
{
	return load_acquire(&heap->view.caches[cache].debug);
}

enum {
	/* A general cache has no constructor, so it reuses that flag: the caller asked for an
	 * alignment, which slub_realloc() must keep. */
	HOLDER_ALIGNED = HOLDER_CONSTRUCTED,
};

static inline bool cache_is_general(const struct slub_heap *heap, uint32_t cache)
{
	return cache <= heap->view.header->class_count;
}

/* A channel also ends when the daemon starts another heap, although the old one stays mapped. */
ALWAYS_INLINE bool channel_exists(const struct slub_channel *channel)
{
	return likely(load_ordered(&channel->ring.shared->serial) == channel->handle.serial &&
		      !load_relaxed(&channel->heap->is_lost));
}

ALWAYS_INLINE struct rseq_thread heap_thread(const struct slub_heap *heap, const uint32_t *holder)
{
	return (struct rseq_thread){ &heap->view, &heap->rseq_area, &heap->process.rseq_cpus,
				     holder, &rseq_on_cpu };
}

ALWAYS_INLINE struct rseq_thread cache_thread(const struct slub_cache *cache)
{
	return (struct rseq_thread){ &cache->view, &cache->rseq_area,
				     &cache->heap->process.rseq_cpus, &cache->holder,
				     &cache->on_cpu };
}

static inline uint64_t heap_offset(const struct slub_heap *heap, const void *address)
{
	return (uintptr_t)address - (uintptr_t)heap->view.base;
}

/* Returns this thread's CPU, with or without rseq, or UINT32_MAX if the heap has no such CPU. */
static inline uint32_t heap_cpu(const struct slub_heap *heap)
{
	uint32_t cpu = rseq_cpu(heap->rseq_area);

	if (cpu >= heap->view.cpu_count)
		cpu = (uint32_t)sched_getcpu();
	return cpu < heap->view.cpu_count ? cpu : UINT32_MAX;
}

static inline uint32_t heap_arena_of(const struct slub_heap *heap, uint32_t cpu)
{
	return cpu == UINT32_MAX ? 0 : heap->view.header->arena_of_cpu[cpu];
}

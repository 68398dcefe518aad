/* libslub: one heap in shared memory for cooperating processes, served by slubd.
 *
 * Failure. A call that returns a pointer, a ref, an owner or a size fails with NULL or 0 and sets
 * errno. One that returns int gives 0 or a negative errno. slub_last_error() then has the cause.
 * Any call may fail with
 *   EINVAL           a bad argument, or a flag that is unknown or belongs to another call,
 * and one that needs the daemon with
 *   ETIMEDOUT        the daemon stayed away, or showed no progress, for the whole timeout,
 *   EAGAIN           it would have to wait, but has SLUB_NOWAIT or a timeout of 0,
 *   ENOTRECOVERABLE  the daemon came back with another heap.
 * The library never prints, exits or raises a signal.
 *
 * Threads. Every call is thread-safe, but a handle must not be in use while it is closed. The
 * threads of a process share what it owns. A call waits for no process but the daemon, with two
 * exceptions: a call on a channel waits for a message or for room if its timeout says so, and
 * slub_object_open() may wait for racing callers.
 *
 * Death. When a process exits, is killed or calls exec, the objects that it owns are freed, and
 * its holds end. */
#ifndef SLUB_H
#define SLUB_H

#include <stddef.h>
#include <stdint.h>
#include <sys/uio.h>

#ifdef __cplusplus
extern "C" {
#endif

/* A call through the GOT saves the PLT's jump, which shows on a path this short. */
#if defined(__has_attribute) && defined(__x86_64__)
#if __has_attribute(noplt)
#define SLUB_API __attribute__((visibility("default"), noplt))
#endif
#endif
#ifndef SLUB_API
#define SLUB_API __attribute__((visibility("default")))
#endif

typedef struct slub_heap slub_heap;
typedef struct slub_cache slub_cache;
typedef struct slub_channel slub_channel;
typedef struct slub_map slub_map;
typedef uint64_t slub_ref;   /* names one object in every process; 0 names none */
typedef uint32_t slub_owner; /* a connected process, or SLUB_HEAP */

/* SLUB_ZERO_SIZE_PTR is what size 0 yields. It faults if used, and may be freed. */
#ifdef __cplusplus
#define SLUB_HEAP (static_cast<slub_owner>(0xffffffff))
#define SLUB_ZERO_SIZE_PTR (reinterpret_cast<void *>(16))
#else
#define SLUB_HEAP ((slub_owner)0xffffffff)
#define SLUB_ZERO_SIZE_PTR ((void *)16)
#endif

enum {
	/* For allocation. */
	SLUB_ZERO = 1 << 0,	/* zero all the usable bytes */
	SLUB_NOWAIT = 1 << 1,	/* EAGAIN, not a wait, while the cache grows; signal-safe */
	SLUB_PERSIST = 1 << 2,	/* the heap owns it: it outlives the caller; anyone may free it */
	SLUB_THISNODE = 1 << 3, /* fail rather than use another node */
	SLUB_GROUP = 1 << 4, /* it is a group's root; see slub_alloc_in(). Not for named caches. */
	/* For slub_connect() and slub_start(). */
	SLUB_SAME_ADDRESS = 1 << 8,   /* map where the daemon does, or fail with EADDRINUSE */
	SLUB_INTERRUPTIBLE = 1 << 9,  /* a caught signal ends a wait on a channel with EINTR */
	SLUB_INHERIT_HOLDS = 1 << 10, /* a forked child holds all that its parent held */
	SLUB_READ_ONLY = 1 << 11,     /* map objects read-only, against accidents */
	/* For slub_channel_create(). */
	SLUB_ACKED = 1 << 12,	  /* messages are claimed, not received */
	SLUB_TRANSIENT = 1 << 14, /* it is destroyed once no process has it open */
	/* For slub_map_open(). */
	SLUB_EVICT = 1 << 13, /* make room by dropping entries that were not used lately */
	/* For slub_cache_create(). */
	SLUB_HWCACHE_ALIGN = 1 << 16, /* start each object on a cache line */
	SLUB_MERGE = 1 << 17,	      /* may share slabs with caches of the same stride */
	SLUB_DMA = 1 << 18,	 /* pages are locked and never released; see slub_cache_regions() */
	SLUB_NO_MERGE = 1 << 19, /* has slabs of its own, even if the daemon merges all it can */
	/* The same, for debugging; the letters are those of slubd --debug. */
	SLUB_CONSISTENCY_CHECKS = 1 << 24, /* F: report each free that is refused */
	SLUB_RED_ZONE = 1 << 25,	   /* Z: find writes before and after an object */
	SLUB_POISON = 1 << 26,		   /* P: find writes to a free object */
	SLUB_STORE_USER = 1 << 27,   /* U: keep the last allocation's and free's call stacks */
	SLUB_TRACE = 1 << 28,	     /* T: record each allocation and free */
	SLUB_FAILSLAB = 1 << 29,     /* A: fail allocations as the daemon's settings say */
	SLUB_ZERO_ON_FREE = 1 << 30, /* zero each object that is freed or reclaimed */
};

/* --- Connecting --- */

/* Maps the heap of the daemon at `socket_path`. NULL means $SLUB_SOCKET, else this user's daemon,
 * else the system's. Without a daemon it fails at once, with connect()'s errno; a daemon of
 * another version gives EPROTONOSUPPORT, and one that does not admit this account EACCES.
 *
 * The handle outlives a restart of the daemon. It works in a forked child, which owns nothing of
 * its parent's and asks the daemon for an identity when it first needs one. It keeps two
 * descriptors, and with them goes on working after setuid(), chroot() or chdir().
 *
 * With SLUB_INHERIT_HOLDS, the child has its holds before fork() returns in either process, so what
 * it sees through an inherited pointer cannot be reused, whoever ends first. That covers map
 * entries and broadcast objects. The parent waits for the child, and while something is held the
 * child waits for the daemon. If that fails within the handle's timeout, the child's objects are
 * inaccessible rather than wrong, and its calls on them give ENOTRECOVERABLE.
 *
 * With SLUB_READ_ONLY, calls that would allocate, resize or reserve give EROFS. */
SLUB_API slub_heap *slub_connect(const char *socket_path, unsigned flags);

/* Starts a private daemon, and connects to it as slub_connect() does. Others join through
 * slub_socket_path(). `options` are slubd's, end with NULL and may be NULL; if slubd refuses them,
 * its message is the last error. The program is $SLUBD, else the one installed with the library,
 * else the one on $PATH; ENOENT if there is none.
 *
 * That daemon shares no terminal, signal or descriptor with the caller, and logs to a file beside
 * its socket. If it is killed, it comes back with the heap. It ends once no process has a handle,
 * however they ended, and removes all that it made but --backing-dir's files. A forked child has a
 * handle before its first call too. */
SLUB_API slub_heap *slub_start(const char *const *options, unsigned flags);

/* The absolute path of any handle's socket, for other processes' slub_connect() or $SLUB_SOCKET.
 * Good until the handle is closed. */
SLUB_API const char *slub_socket_path(slub_heap *heap);

/* Unmaps the heap, closes the handle's caches, channels and maps and, like the process's death,
 * gives up everything that the handle owns or holds. NULL is fine. */
SLUB_API void slub_disconnect(slub_heap *heap);

/* How long a call waits for a daemon that is away or shows no progress: 5,000 ms unless set.
 * 0 never waits, and -1 for ever. */
SLUB_API int slub_set_timeout(slub_heap *heap, int timeout_ms);

/* Sets the program's name in reports and quotas from now on, also for children that are forked
 * later. Until then it is $SLUB_NAME, else an interpreter's script, else the process's command.
 * Persistent objects stay under the name that made them. A name has 1 to 63 bytes, has no control
 * character, and is not a number. ENOSPC if the heap has its limit of programs. */
SLUB_API int slub_set_name(slub_heap *heap, const char *name);

/* The handle through which this process maps `address`, for allocators that live in the heap;
 * EINVAL if there is none. It takes no lock, and other threads may connect or disconnect. */
SLUB_API slub_heap *slub_heap_of(const void *address);

/* One sentence on this thread's last failure: the cause and, where there is one, the remedy.
 * It is good until the thread's next failure. */
SLUB_API const char *slub_last_error(void);

/* --- Objects of any size --- */

/* Returns an object that the caller owns until it frees it, hands it on or dies. It is aligned to
 * 16 bytes (8 for sizes up to 8), and a power of two up to 4,096 is aligned to its size.
 * Waits for the daemon if the cache must grow. ENOMEM if the heap cannot hold it, and EDQUOT if the
 * process would exceed the quota that the operator has set. */
SLUB_API void *slub_alloc(slub_heap *heap, size_t size, unsigned flags);

/* Prefers the NUMA node `node`; -1 is the caller's own. */
SLUB_API void *slub_alloc_node(slub_heap *heap, size_t size, unsigned flags, int node);

/* `align` is a power of two, up to 2 MiB. */
SLUB_API void *slub_alloc_aligned(slub_heap *heap, size_t size, size_t align, unsigned flags);

SLUB_API void *slub_calloc(slub_heap *heap, size_t count, size_t size, unsigned flags);

/* A large object grows in place where it can, and growing by small steps takes linear time.
 * The result has the old object's owner and any alignment that was asked for, and prefers its NUMA
 * node. If it moved, the old one's ref is stale, and it has left its named cache. An object that is
 * published, or of a cache with SLUB_DMA or SLUB_ZERO_ON_FREE, cannot grow beyond its usable size:
 * EBUSY. Shrinking never fails. With SLUB_ZERO, what lies past the bytes that are kept is zero.
 * NULL allocates, and size 0 frees and yields SLUB_ZERO_SIZE_PTR. On failure the old object is
 * untouched. */
SLUB_API void *slub_realloc(slub_heap *heap, void *object, size_t size, unsigned flags);

/* Frees an object of any cache. Never waits, and is safe in a signal handler. NULL is fine.
 * Changes nothing and returns -EINVAL for what is not the start of an object, -EALREADY for a free
 * object, -EPERM for another process's. An address may be reused at once, so a second free may free
 * another object. Where someone else might free or take the object too, use slub_free_ref(). */
SLUB_API int slub_free(slub_heap *heap, void *object);

/* The bytes that an allocated object really has, whoever owns it. */
SLUB_API size_t slub_usable_size(slub_heap *heap, const void *object);

/* --- Groups: objects that live, move and die with a root ---
 *
 * A root is an object that was allocated with SLUB_GROUP. Whatever happens to it happens to its
 * members: a take, a gift, a name, a send, a broadcast, a hold, a free, and its owner's death. No
 * call costs its caller more with more members, beyond a small bound: slubd frees a big group.
 *
 * The root's owner may add, free and resize members. So may anyone who holds the root while the
 * heap owns it; without a hold that is undefined. Anyone else gets EPERM, as does everyone while
 * the root is queued, broadcast or in a map. That is judged when the call begins, so one that is
 * under way may still take effect. A hold guards against the root's end, not against such changes.
 *
 * A member has no ref and cannot be handed on alone, a root cannot be a member, and a root cannot
 * be resized: all EINVAL. */

/* As slub_alloc_aligned(), for a member of the group of `root`. `align` may be 0. EINVAL if `root`
 * is no root, and EALREADY if it is free. slub_free() and slub_realloc() take members too. */
SLUB_API void *slub_alloc_in(slub_heap *heap, void *root, size_t size, size_t align,
			     unsigned flags);

/* --- Named caches --- */

/* Creates a cache, or opens it if it exists with the same size, alignment and flags; EEXIST if
 * they differ, and ENOSPC if there are too many. The name has 1 to 127 printable ASCII characters,
 * no space or '/', and does not start with '#', '.', ':' or "kmalloc-". `align` is 0 for the
 * alignment of slub_alloc(), or a power of two up to 2 MiB.
 *
 * The constructor, if any, runs in the process that allocates, on objects that have not been
 * constructed yet or whose owner died. It must not pass its object to the library.
 * Free such objects in their constructed state.
 *
 * A cache with a constructor, SLUB_DMA or debugging is never merged. One that is merged cannot get
 * a constructor (EEXIST), a limit or a reserve (EINVAL) later. */
SLUB_API slub_cache *slub_cache_create(slub_heap *heap, const char *name, size_t size, size_t align,
				       unsigned flags, void (*constructor)(void *object));

/* Closes the handle. The cache and its objects stay. NULL is fine. */
SLUB_API void slub_cache_close(slub_cache *cache);

/* Destroys the cache and closes the handle; -EBUSY, and no change, while objects are allocated.
 * Through other handles of the cache, allocation then fails with EINVAL, and this call just closes.
 * A merged cache that shares its slabs just loses its name: objects and other handles stay good. */
SLUB_API int slub_cache_destroy(slub_cache *cache);

/* As slub_alloc() and slub_alloc_node(). SLUB_ZERO is refused with a constructor. */
SLUB_API void *slub_cache_alloc(slub_cache *cache, unsigned flags);
SLUB_API void *slub_cache_alloc_node(slub_cache *cache, unsigned flags, int node);

/* As slub_free(), and -EINVAL for an object of another cache. */
SLUB_API int slub_cache_free(slub_cache *cache, void *object);

/* These allocate or free all of the objects, or none. */
SLUB_API int slub_cache_alloc_bulk(slub_cache *cache, unsigned flags, size_t count, void **objects);
SLUB_API int slub_cache_free_bulk(slub_cache *cache, size_t count, void **objects);

/* Empties the cache's CPU lists and releases its empty slabs. Waits for the daemon. */
SLUB_API int slub_cache_shrink(slub_cache *cache);

/* For the cache's life, up to `count` objects in all can be out without waiting: from any CPU, with
 * the daemon stopped, and with up to 8 threads stopped or preempted inside calls on this cache.
 * The cache keeps extra objects for that, and has no CPU lists. A lower count changes nothing.
 *
 * It also maps the reserve into this process, whose SLUB_NOWAIT allocations and frees then make no
 * system call and cause no page fault. So each process that needs that calls it, also after a fork.
 * Waits for the daemon. ENOMEM if the heap has no room, and EDQUOT above the cache's limit. */
SLUB_API int slub_cache_reserve(slub_cache *cache, size_t count);

/* The ranges of a SLUB_DMA cache, ascending, for registration with io_uring, RDMA or a device. They
 * stay until the cache is destroyed, and growth adds more; to prevent that, set a reserve and a
 * limit.
 * `*count` is the room on entry and the number on return; -ERANGE if the room is too small.
 *
 * I/O can outlive the process that started it, so a dead owner's objects of such a cache are not
 * reused for the daemon's --dma-quarantine, 30 s. Others of 512 bytes or more rest for 1 s. */
SLUB_API int slub_cache_regions(slub_cache *cache, struct iovec *regions, size_t *count);

/* The cache stops growing once it has `count` objects, or at most a page of them more; allocation
 * then fails with EDQUOT. 0 lifts the limit. It is the cache's, and lasts through restarts. Waits
 * for the daemon. */
SLUB_API int slub_cache_set_limit(slub_cache *cache, size_t count);

/* --- Sheaves: one thread's stack of one cache's objects ---
 *
 * The objects in a sheaf are the process's own: they count as its in reports and quotas, and come
 * back at its death. So the four inline calls touch no shared memory and check nothing, until the
 * sheaf runs empty or full. Put in only objects of this cache that you own, and that have had no
 * ref and were not broadcast since their allocation.
 *
 * What a sheaf has is out: nobody drains it before ENOMEM, it counts against limits and reserves,
 * and it makes slub_cache_destroy() EBUSY. With debugging, AddressSanitizer or valgrind on, every
 * call takes the checked path. In a forked child a sheaf is empty. Only one thread at a time may
 * use a sheaf, and no call on it is safe in a signal handler. */

typedef struct slub_sheaf {
	/* Only the inline calls use these. */
	size_t count;
	size_t capacity;
	void **objects;
} slub_sheaf;

/* `capacity` is at most 1,048,576. With 0 it is 1,024, or what fits in 512 KiB if that is less. The
 * sheaf may outlive the handle `cache`, but ends with its heap's. */
SLUB_API slub_sheaf *slub_sheaf_new(slub_cache *cache, size_t capacity);

/* Frees the objects in it, and the sheaf. NULL is fine. */
SLUB_API void slub_sheaf_destroy(slub_sheaf *sheaf);

/* The inline calls use these two when the sheaf runs empty or full. They say __inline__, which
 * C89 accepts too. */
SLUB_API int slub_sheaf_refill(slub_sheaf *sheaf, unsigned flags, size_t count, void **objects);
SLUB_API void slub_sheaf_flush(slub_sheaf *sheaf, size_t count, void **objects);

/* As slub_cache_alloc(), with 0 or SLUB_NOWAIT. An empty sheaf also takes what else is at hand, up
 * to half of its capacity. */
static __inline__ void *slub_sheaf_alloc(slub_sheaf *sheaf, unsigned flags)
{
	void *object;

	if (__builtin_expect(sheaf->count && !(flags & ~(0U + SLUB_NOWAIT)), 1))
		return sheaf->objects[--sheaf->count];
	return slub_sheaf_refill(sheaf, flags, 1, &object) ? NULL : object;
}

/* NULL is fine. */
static __inline__ void slub_sheaf_free(slub_sheaf *sheaf, void *object)
{
	if (__builtin_expect(object && sheaf->count != sheaf->capacity, 1)) {
		sheaf->objects[sheaf->count++] = object;
	} else if (object) {
		void *spilled = object; /* a copy, so that the argument can stay in a register */

		slub_sheaf_flush(sheaf, 1, &spilled);
	}
}

/* This allocates all of the objects, or none. */
static __inline__ int slub_sheaf_alloc_bulk(slub_sheaf *sheaf, unsigned flags, size_t count,
					    void **objects)
{
	if (__builtin_expect(count - 1 >= sheaf->count || flags & ~(0U + SLUB_NOWAIT), 0))
		return count ? slub_sheaf_refill(sheaf, flags, count, objects) : 0;
	sheaf->count -= count;
	__builtin_memcpy(objects, sheaf->objects + sheaf->count, count * sizeof(void *));
	return 0;
}

/* None of the objects may be NULL. */
static __inline__ void slub_sheaf_free_bulk(slub_sheaf *sheaf, size_t count, void **objects)
{
	if (__builtin_expect(count - 1 < sheaf->capacity - sheaf->count, 1)) {
		sheaf->count += count;
		__builtin_memcpy(sheaf->objects + sheaf->count - count, objects,
				 count * sizeof(void *));
	} else if (count) {
		slub_sheaf_flush(sheaf, count, objects);
	}
}

/* --- Handing objects on --- */

/* A ref to an object that the caller or the heap owns; the owner stays. It is good until the
 * object is freed, taken, received or broadcast; after that, calls give ESTALE, as they do for a
 * made-up one. */
SLUB_API slub_ref slub_ref_of(slub_heap *heap, void *object);

/* slub_take() makes the caller the owner. Of any number of racing calls to these two, one wins. */
SLUB_API void *slub_take(slub_heap *heap, slub_ref ref);
SLUB_API int slub_free_ref(slub_heap *heap, slub_ref ref);

/* Makes `to` the owner, so that the object outlives the caller. Returns its ref, which stays the
 * same. EINVAL if `to` is not connected. */
SLUB_API slub_ref slub_give(slub_heap *heap, void *object, slub_owner to);

/* The same by a ref, whoever owns the object: for one that others may free meanwhile. -EPERM while
 * a channel has it. */
SLUB_API int slub_give_ref(slub_heap *heap, slub_ref ref, slub_owner to);

/* The identity that this handle has in this process. */
SLUB_API slub_owner slub_self(slub_heap *heap);

/* Returns the object's address, but does not keep it from being freed and reused. What you read
 * there was valid if a second peek succeeds afterwards. */
SLUB_API void *slub_peek(slub_heap *heap, slub_ref ref);

/* Returns the object's address, and holds it: whoever frees the object, its memory is not reused
 * before slub_release() or the caller's death. Each hold needs a release of its own, and a forked
 * child inherits none without SLUB_INHERIT_HOLDS. ENOBUFS if the process holds 16,384 objects,
 * counting the broadcast ones that it has received, and EOVERFLOW after 32,767 holds on one ref. */
SLUB_API void *slub_hold(slub_heap *heap, slub_ref ref);

/* Works though the ref has gone stale; -EINVAL if the process has no hold on it. Never waits. */
SLUB_API int slub_release(slub_heap *heap, slub_ref ref);

/* These convert between an address and an offset that is the same in every process, for links in
 * shared structures. They do not check that an object is there. NULL is offset 0. */
SLUB_API uint64_t slub_offset_of(slub_heap *heap, const void *address);
SLUB_API void *slub_at(slub_heap *heap, uint64_t offset);

/* Names the object and makes the heap its owner, both or neither; -EEXIST if the name is in use,
 * and -ENOSPC if there are too many. The name has 1 to 255 bytes and no control character. It goes
 * when the object is freed or taken; -ESTALE says that this happened during the call, so the object
 * is not the caller's. Both calls wait for the daemon. After any other failure, a timeout too,
 * this call has not made the name and never will. */
SLUB_API int slub_publish(slub_heap *heap, const char *name, void *object);
SLUB_API slub_ref slub_lookup(slub_heap *heap, const char *name); /* ENOENT */

/* The object that has this name. If none has, it first publishes `size` zeroed bytes, and of racing
 * callers all get the same object. EEXIST if the one that is there is smaller; a size of 0 only
 * opens (ENOENT). The address has no protection, as with slub_peek(). Waits for the daemon.
 * Without room for a copy of its own, it also waits up to the timeout for racing callers. */
SLUB_API void *slub_object_open(slub_heap *heap, const char *name, size_t size);

/* --- Channels: bounded first-in first-out queues of objects, for any number of processes ---
 *
 * Only opening and destroying need the daemon. A `timeout_ms` of 0 never waits (EAGAIN), -1 waits
 * for ever, and any other ends with ETIMEDOUT. That holds too while a forked child has yet to get
 * its identity, except that the call which asks for it may wait 250 ms. A signal does not end a
 * wait, unless the heap was connected with SLUB_INTERRUPTIBLE. Once a call through the heap's
 * handle has given ENOTRECOVERABLE, so do its channels. */

/* Creates a channel for up to `capacity` objects, at most 1,048,576, or opens it if it exists with
 * that capacity; EEXIST if it has another, and ENOSPC if there are too many. A capacity of 0 only
 * opens (ENOENT). The name has 1 to 255 bytes and no control character. */
SLUB_API slub_channel *slub_channel_open(slub_heap *heap, const char *name, size_t capacity);

/* As slub_channel_open(), with flags; EEXIST if the channel has others. slub_channel_open() opens
 * a channel whatever its flags. With SLUB_TRANSIENT, a forked child counts as having it open from
 * its first call, or with SLUB_INHERIT_HOLDS from the fork.
 *
 * Without a name it is an inbox. That is destroyed when the process that created it closes it or
 * ends. A forked child may only send to it, and gets EPERM otherwise. */
SLUB_API slub_channel *slub_channel_create(slub_heap *heap, const char *name, size_t capacity,
					   unsigned flags);

/* An address to put in a request, for slub_send_to(). It is not 0, and no later channel has it. */
SLUB_API uint64_t slub_channel_id(slub_channel *channel);

/* How many messages are queued or claimed, or a negative errno. `capacity` may be NULL. */
SLUB_API int slub_channel_count(slub_channel *channel, size_t *capacity);

/* Closes the handle. The channel and what it has queued stay, unless it is transient or an inbox.
 * Closing the process's last handle of a channel gives back its claims there. NULL is fine. */
SLUB_API void slub_channel_close(slub_channel *channel);

/* Ends the stream for good: senders get EPIPE, and so do receivers once the channel is empty. */
SLUB_API int slub_channel_shutdown(slub_channel *channel);

/* Frees the channel's name and what it has queued, and closes the handle. Calls through other
 * handles then give EPIPE. */
SLUB_API int slub_channel_destroy(slub_channel *channel);

/* A descriptor for poll() or epoll, or a negative errno. It is readable when a receive may succeed
 * or give EPIPE, and stays so until a receive through this handle leaves the channel empty. It is
 * the handle's: do not read or close it. The first call starts a thread, so a forked child calls
 * again, and gets a descriptor of its own. */
SLUB_API int slub_channel_fd(slub_channel *channel);

/* Queues an object that the caller or the heap owns, or that the caller has received. `length` is
 * for the receiver, and at most the object's usable size. After 0 the channel owns the object, even
 * if the sender dies. After a failure the caller still does, unless -ESTALE says that another used
 * its ref meanwhile. A ref stays good while the object is queued, and taking or freeing by it
 * withdraws the message, whose room comes back once it is the oldest. */
SLUB_API int slub_send(slub_channel *channel, void *object, size_t length, int timeout_ms);

/* As slub_send(), to the channel with that id. It needs no handle and no daemon; -EPIPE once the
 * channel has gone. */
SLUB_API int slub_send_to(slub_heap *heap, uint64_t id, void *object, size_t length,
			  int timeout_ms);

/* The oldest object, which the caller frees or sends on. `length` may be NULL. The caller owns the
 * object, unless it was broadcast: then others read it too, and it has no ref and cannot be given,
 * published or resized (EALREADY). ENOBUFS or EOVERFLOW as for slub_hold(), and the message stays.
 */
SLUB_API void *slub_receive(slub_channel *channel, size_t *length, int timeout_ms);

/* As slub_receive(), but the object stays queued. Its address is good until it is received or
 * withdrawn, or the channel is destroyed. A channel's only receiver can so finish its work before
 * it receives and frees the object, and a successor finds the message again if it dies meanwhile.
 */
SLUB_API void *slub_channel_peek(slub_channel *channel, size_t *length, int timeout_ms);

/* Takes a message from a channel that has SLUB_ACKED, for a pool of workers. Each message is
 * delivered at least once: reply, then acknowledge, and expect that replies may repeat. `attempts`
 * counts this claim too. It and `length` may be NULL.
 *
 * A claimed message counts toward the capacity. It goes to another claimer, in no set order, after
 * slub_nack() or once slubd has seen this one's death. A stopped claimer holds up its own messages
 * only. After a shutdown, EPIPE comes once no claim is out. From its first claim on, a message
 * cannot be withdrawn (EPERM), but slub_ref_of() and slub_hold() keep it readable past a claim.
 * Receiving from such a channel, peeking at it or broadcasting to it is EINVAL. */
SLUB_API const void *slub_claim(slub_channel *channel, size_t *length, unsigned *attempts,
				int timeout_ms);

/* These end a claim of the process: slub_ack() frees the object, and slub_nack() gives it back.
 * They never wait. -EALREADY if the object is free, and -EPERM if the process has not claimed it.
 * A claim outlasts the channel's destruction; both calls then free the object, and give -EPIPE. */
SLUB_API int slub_ack(slub_channel *channel, const void *object);
SLUB_API int slub_nack(slub_channel *channel, const void *object);

/* One of the channels of a broadcast. */
struct slub_delivery {
	slub_channel *channel;
	int timeout_ms; /* how long to wait if it is full; with 0 it just misses the object */
	int result;	/* set to what slub_send() would have returned */
};

/* Queues one object in each channel, with no copy. It is freed when the last of its receivers has
 * freed it or died, or at once if no channel took it. Channels with room get it before any wait for
 * the others. After 0 the object is no longer the caller's, whatever the results; after a failure
 * it still is, as with slub_send(), and no channel has it. A caller that dies in the call has
 * reached some of the channels or none.
 *
 * After -EINTR the channels whose result is 0 have the object, and the caller has it as a receiver
 * would: it broadcasts it again to those whose result is -EINTR, or frees it. */
SLUB_API int slub_broadcast(slub_heap *heap, void *object, size_t length,
			    struct slub_delivery *deliveries, size_t count);

/* --- Maps: keys to objects, for any number of processes, with no lock ---
 *
 * Opening, destroying and the allocation of an entry may need the daemon. A key has 1 to 1,024
 * bytes of any kind. Each call on one key takes effect at one instant, or not at all, whoever is
 * killed: a replaced key is never missing, and no value leaks. Entries count among a process's
 * holds, so any call may give ENOBUFS. A destroyed map gives EPIPE, and a damaged one EUCLEAN. */

/* Creates a map for up to `capacity` entries, at most 30,000,000, or opens the one of that name
 * with the limits and flags that it has. A capacity of 0 only opens (ENOENT). `max_bytes` counts
 * what the entries take in the heap, keys and a group's members included; 0 is no limit.
 *
 * Without SLUB_EVICT, a write beyond a limit is ENOSPC, and no key is dropped before it expires. It
 * is never ENOSPC within both limits. An expired entry is ENOENT at once, and soon stops counting.
 */
SLUB_API slub_map *slub_map_open(slub_heap *heap, const char *name, size_t capacity,
				 size_t max_bytes, unsigned flags);

/* Closes the handle. The map stays, and so do the process's holds on its entries. NULL is fine. */
SLUB_API void slub_map_close(slub_map *map);

/* Frees the map's name and entries, and closes the handle. Held entries stay until their release.
 */
SLUB_API int slub_map_destroy(slub_map *map);

/* All zeros, or a NULL pointer, writes unconditionally and for ever. */
struct slub_write {
	uint64_t ttl_ms;
	uint64_t if_version; /* -ESTALE unless the key has this version */
	int if_absent;	     /* -EEXIST if the key is there */
	uint64_t version;    /* set to the new entry's */
};

/* Set copies bytes, to an address aligned to 16. Put hands over an object of the caller's, which
 * may be a root, and its ref goes stale; after a failure it is still the caller's. Nobody changes
 * a value afterwards. Both allocate an entry, and can fail as slub_alloc() does. */
SLUB_API int slub_map_set(slub_map *map, const void *key, size_t key_length, const void *bytes,
			  size_t length, struct slub_write *how);
SLUB_API int slub_map_put(slub_map *map, const void *key, size_t key_length, void *object,
			  size_t length, struct slub_write *how);

/* -ENOENT if the key is absent, and -ESTALE if `if_version` is neither 0 nor the key's version. */
SLUB_API int slub_map_delete(slub_map *map, const void *key, size_t key_length,
			     uint64_t if_version);

struct slub_entry {
	const void *key, *value;
	size_t key_length, length;
	uint64_t version; /* unordered, not 0, and never repeated for a key */
	uint64_t opaque[2];
};

/* The entry is held, with no copy, until its release or the caller's death. -ENOENT if there is
 * none. Any map's handle of the same heap can release it, even if that map has been destroyed. */
SLUB_API int slub_map_get(slub_map *map, const void *key, size_t key_length,
			  struct slub_entry *entry);
SLUB_API int slub_map_release(slub_map *map, struct slub_entry *entry);

/* As slub_map_get(), for the next entry; start at zeros. A key that is there throughout comes
 * exactly once. -ENOENT at the end. */
SLUB_API int slub_map_next(slub_map *map, uint64_t cursor[2], struct slub_entry *entry);

/* How many keys the map has, without those that have expired, or a negative errno. */
SLUB_API int slub_map_count(slub_map *map);

/* --- Statistics --- */

/* The text of a report, such as "slabinfo", "clients" or "objects cache=jobs limit=10", which the
 * caller passes to free(); EINVAL if there is none such. Waits for the daemon. */
SLUB_API char *slub_report(slub_heap *heap, const char *name);

#ifdef __cplusplus
}
#endif
#endif

/* Groups: a root, and members that live, move and end with it.
 *
 * Theory: a member is an ordinary object whose word is MEMBER r, where r is the index of its root's
 * word. Its owner is whoever owns the root, so handing on a group changes one word. A root is an
 * object of a general cache whose word has a mark (word.h), which every change of hands keeps. The
 * mark also keeps it from the fast path of a free.
 * Invariant: A root's word keeps its mark until the last member has been freed, and then its
 *            generation rises. So r needs no generation of its own. A member whose r has no mark is
 *            an orphan, and any sweep frees it.
 * Record:    The last bytes of a root's slot are a record, which is a hint. It counts the members'
 *            bytes for the quotas, and is the top of the group's index.
 * Index:     A patch is GROUP_PATCH_WORDS consecutive words. The index is the set of patches in
 *            which the group has ever had a member, so reading those finds all members. It is a
 *            digital search tree whose nodes are members too. It only grows, by CAS on a vacant key
 *            or link.
 * Adding:    The caller allocates an object as its own, puts its patch in the index, stores
 *            MEMBER r, and counts its bytes. Freeing a member subtracts its bytes, and then wins
 *            its word by CAS. Nobody waits, so any number of holders may do both at once.
 * Ending:    Whoever would free the root first frees the members that the index leads to. A client
 *            does that only for a small group. Otherwise, and on every path of the daemon, the root
 *            becomes DYING with its mark, and a reclaim frees the members, then the nodes from the
 *            leaves up, and then the root. Each step can be repeated, or run in two sweeps at once.
 * Late I/O:  A killed owner's reads may still land in any member. Its root remembers that with
 *            KILLED while it is LENT or DYING. At the group's end, the root and each member go into
 *            quarantine if they are large enough for a direct read.
 * Order:     A member's word is released after its patch is in the index. Whoever ends a group has
 *            acquired the root's word, and seen every hold on it released.
 * Crash:     An object on its way in or out is its caller's, and is reclaimed as that. The count of
 *            bytes may then stay too low by that object, but never too high. A node that was not
 *            linked yet becomes an orphan at the group's end. If the record's seal is broken, as by
 *            an overflow of the root, the reclaim reads every slab instead. */
#pragma once

#include "shm/view.h"

enum {
	GROUP_PATCH_WORDS = 256,
	GROUP_RECORD = 64,
	GROUP_RECENT = 4,
	GROUP_KEYS = 7,
	GROUP_FANOUT_BITS = 3,
	GROUP_FANOUT = 1 << GROUP_FANOUT_BITS,
	/* At this depth the path has used every bit of a key, so a bucket cannot be full. */
	GROUP_DEPTH = 8,
};

/* A key is a patch's number plus 1, and 0 is vacant. */
struct shm_group_bucket {
	uint32_t keys[GROUP_KEYS];
	uint32_t child; /* the index of a node's word, or 0 */
};

struct shm_group_node {
	struct shm_group_bucket buckets[GROUP_FANOUT];
};
SHM_PIN(sizeof(struct shm_group_node) == 256);

struct shm_group {
	uint64_t seal; /* first, where an overflow of the root arrives first */
	uint64_t bytes;
	uint32_t recent[GROUP_RECENT]; /* keys that are known to be in the index */
	struct shm_group_bucket top;
};
SHM_PIN(sizeof(struct shm_group) == GROUP_RECORD);

static inline uint32_t group_key(uint32_t index)
{
	return index / GROUP_PATCH_WORDS + 1;
}

/* Returns the index of the first word of a key's patch. */
static inline uint64_t group_patch(uint32_t key)
{
	return (uint64_t)(key - 1) * GROUP_PATCH_WORDS;
}

/* Returns the bucket that a key selects in a node below a bucket of `depth`. */
static inline uint32_t group_branch(uint32_t key, uint32_t depth)
{
	return key >> depth * GROUP_FANOUT_BITS & (GROUP_FANOUT - 1);
}

static inline uint64_t group_seal(uint32_t root)
{
	return mix64(SHM_MAGIC ^ root);
}

/* Returns the offset of the record of a root that has this extent in `cache`. */
static inline uint64_t group_offset(const struct shm_cache *cache, struct shm_extent extent)
{
	uint64_t lead = cache->kind == SHM_CACHE_SLABS ? cache->left_pad : 0;

	return extent.offset + MAX(extent.size - lead, sizeof(struct shm_group)) -
	       sizeof(struct shm_group);
}

/* Returns what a record says that the members take, or 0 if it cannot be right. */
static inline uint64_t group_read_bytes(const struct shm_view *view, const struct shm_group *group,
					uint32_t root)
{
	uint64_t bytes = load_relaxed(&group->bytes);

	return load_relaxed(&group->seal) == group_seal(root) && bytes <= view_span(view) ? bytes
											  : 0;
}

/* These two trust the control file, so the daemon uses catalog_measure() instead. */
ALWAYS_INLINE struct shm_group *group_of(const struct shm_view *view, uint32_t root)
{
	const struct shm_cache *cache = &view->caches[view_slab_of(view, root)->cache];

	return (struct shm_group *)(view->base + group_offset(cache, view_extent_of(view, root)));
}

/* Returns the record of an object that had this word, or NULL if it was no root. The caller may
 * have handed it on, and its slab may have another shape by now that leads out of the heap. */
static inline const struct shm_group *group_locate(const struct shm_view *view, uint32_t index,
						   uint64_t word)
{
	if (likely(!word_is_root(word)))
		return NULL;

	const struct shm_group *group = group_of(view, index);

	return (uintptr_t)group - (uintptr_t)view->base <= view_span(view) - sizeof(*group) ? group
											    : NULL;
}

/* Returns the word of a member's root, or 0 for an orphan. It is safe on a damaged control file. */
static inline uint64_t group_root_word(const struct shm_view *view, uint64_t member)
{
	uint32_t root = word_root(member);
	uint64_t word = view_has_word(view, root) ? load_acquire(&view->words[root]) : 0;

	return word_is_root(word) ? word : 0;
}

/* Returns the word that says who has an object: its own, or for a member its root's holder. */
static inline uint64_t group_owner(const struct shm_view *view, uint64_t word)
{
	if (likely(!word_is_member(word)))
		return word;
	return word_holder(group_root_word(view, word) ?: holder_make(HOLDER_DYING, 0));
}

/* A walk over an index. `read` copies a node, and returns false if that is none of the group's. */
struct group_walk {
	void (*visit)(struct group_walk *walk, uint32_t key);
	bool (*read)(struct group_walk *walk, uint32_t index, struct shm_group_node *node);
	uint32_t root;
};

/* Visits every key from `bucket` down. It reads a node before those below it. */
/* NOLINTNEXTLINE(misc-no-recursion): GROUP_DEPTH bounds it */
static inline void group_walk(struct group_walk *walk, const struct shm_group_bucket *bucket,
			      uint32_t depth)
{
	uint32_t child = load_acquire(&bucket->child);
	struct shm_group_node node;

	for (uint32_t at = 0, key; at < GROUP_KEYS && (key = load_relaxed(&bucket->keys[at])); at++)
		walk->visit(walk, key);
	if (!child || depth == GROUP_DEPTH || !walk->read(walk, child, &node))
		return;
	for (uint32_t at = 0; at < GROUP_FANOUT; at++)
		group_walk(walk, &node.buckets[at], depth + 1);
}

/* Adds members to groups. shm/group.h has the protocol, and free.c frees members and ends groups.
 */
#include "client/alloc/alloc.h"

static int root_find(struct slub_heap *heap, const void *address, struct shm_object *root)
{
	int error = object_find(heap, address, root);

	if (unlikely(error))
		return error;
	if (unlikely(!word_is_root(root->word) && word_is_in_use(root->word)))
		return error_note(-EINVAL, "the object is no group's root; allocate a root with "
					   "SLUB_GROUP");
	return group_check_change(heap, root->word);
}

/* A process's own quota was checked when it allocated. This checks that of another program, whose
 * persistent group it is adding to. */
static int program_admit(const struct slub_heap *heap, uint64_t root, uint64_t bytes)
{
	const struct shm_account *account = account_of(&heap->view, root);

	if (word_kind(root) != HOLDER_HEAP || !word_id(root) || !account ||
	    account == heap_program_account(heap) ||
	    turnover_usage(account_read(account)) + (int64_t)bytes <=
		    (int64_t)load_relaxed(&account->quota))
		return 0;
	return error_note(-EDQUOT, "the program that made the group persistent would exceed its "
				   "quota; free some members, or raise slubd's --quota");
}

/* Makes an object of the caller's a member, with `flags` in its word. */
ALWAYS_INLINE int member_commit(struct slub_heap *heap, uint32_t root, struct shm_group *group,
				struct shm_object *object, uint32_t flags)
{
	const struct shm_view *view = &heap->view;
	uint64_t bytes = view_extent_of(view, object->index).size;
	uint64_t owner = load_acquire(&view->words[root]);
	int error = unlikely(quota_may_apply(heap)) ? program_admit(heap, owner, bytes) : 0;

	if (unlikely(error))
		return error;
	store_release(&view->words[object->index], word_join(object->word, root) | flags);
	__atomic_add_fetch(&group->bytes, bytes, __ATOMIC_RELAXED);
	quota_pass(heap, object->index, object->word, word_holder(owner));
	return 0;
}

static NOINLINE int node_link(struct slub_heap *heap, uint32_t root, struct shm_group *group,
			      uint32_t *link, unsigned flags)
{
	void *address = slub_alloc(heap, sizeof(struct shm_group_node), flags | SLUB_ZERO);
	struct shm_object node;
	int error = address ? object_find(heap, address, &node) : -errno;

	if (!error) {
		checker_note_offer(heap, &node);
		error = member_commit(heap, root, group, &node, HOLDER_NODE);
	}
	if (error) {
		slub_free(heap, address);
		return error;
	}
	if (!compare_swap(link, &(uint32_t){ 0 }, node.index)) {
		node.word = load_relaxed(&heap->view.words[node.index]);
		member_release(heap, &node, load_acquire(&heap->view.words[root]));
	}
	return 0;
}

/* Returns whether the bucket has the key, or had room for it. */
static bool bucket_add(struct shm_group_bucket *bucket, uint32_t key)
{
	for (uint32_t at = 0; at < GROUP_KEYS; at++) {
		uint32_t seen = load_acquire(&bucket->keys[at]);

		if ((!seen && compare_swap(&bucket->keys[at], &seen, key)) || seen == key)
			return true;
	}
	return false;
}

#define error_damaged_group() \
	error_note(-EUCLEAN, "the group's record is damaged, as by a write past the root's end")

static NOINLINE int index_add(struct slub_heap *heap, uint32_t root, struct shm_group *group,
			      uint32_t key, unsigned flags)
{
	struct shm_group_bucket *bucket = &group->top;

	for (uint32_t depth = 0; !bucket_add(bucket, key); depth++) {
		int error = load_acquire(&bucket->child)
				    ? 0
				    : node_link(heap, root, group, &bucket->child, flags);

		if (error)
			return error;

		struct shm_group_node *node = group_node(heap, root, load_acquire(&bucket->child));

		if (!node || depth == GROUP_DEPTH)
			return error_damaged_group();
		bucket = &node->buckets[group_branch(key, depth)];
	}
	/* Racing writers may drop or repeat a key, which costs only a search. */
	for (uint32_t at = GROUP_RECENT - 1; at; at--)
		store_release(&group->recent[at], load_acquire(&group->recent[at - 1]));
	store_release(&group->recent[0], key);
	return 0;
}

ALWAYS_INLINE bool key_is_recent(const struct shm_group *group, uint32_t key)
{
	bool found = false;

#pragma GCC unroll 4
	for (uint32_t at = 0; at < GROUP_RECENT; at++)
		found |= load_acquire(&group->recent[at]) == key;
	return found;
}

/* The allocation may have waited for the daemon, so the root is checked again. If it was only
 * handed on meanwhile, the call still takes effect. */
ALWAYS_INLINE int member_join(struct slub_heap *heap, uint32_t root, struct shm_object *object,
			      unsigned flags)
{
	uint64_t word = load_acquire(&heap->view.words[root]);

	if (unlikely(!word_is_root(word) || !word_is_in_use(word)))
		return group_check_change(heap, 0);

	struct shm_group *group = group_record(heap, root);
	uint32_t key = group_key(object->index);
	int error = 0;

	if (unlikely(load_relaxed(&group->seal) != group_seal(root)))
		return error_damaged_group();
	if (unlikely(!key_is_recent(group, key)))
		error = index_add(heap, root, group, key, flags & QUIET_FLAGS);
	return error ?: member_commit(heap, root, group, object, 0);
}

int member_adopt(struct slub_heap *heap, uint32_t root, struct shm_object *object, size_t size,
		 unsigned flags)
{
	if (unlikely(heap->is_checked))
		checker_note_join(heap, root, object, size);
	return member_join(heap, root, object, flags);
}

/* slub_alloc() is the faster call, and often gives enough alignment. */
static void *object_alloc(struct slub_heap *heap, size_t size, size_t align, unsigned flags)
{
	if (likely(align <= geometry_usual_align(size) && !(align & (align - 1))))
		return slub_alloc(heap, size, flags);
	return slub_alloc_aligned(heap, size, align, flags);
}

void *slub_alloc_in(slub_heap *heap, void *root_address, size_t size, size_t align, unsigned flags)
{
	struct shm_object root, object;
	int error = root_find(heap, root_address, &root);

	if (unlikely(error))
		return null_with(error);
	if (unlikely(flags & (SLUB_GROUP | SLUB_PERSIST)))
		return null_with(error_note(-EINVAL,
					    "a member has its root's owner and cannot be a "
					    "root, so SLUB_PERSIST and SLUB_GROUP are "
					    "misplaced"));

	void *address = object_alloc(heap, size, align, flags);

	if (unlikely(is_nothing(address)) || unlikely(object_find(heap, address, &object)))
		return address;
	error = member_adopt(heap, root.index, &object, size, flags);
	if (likely(!error))
		return address;
	slub_free(heap, address);
	return null_with(error);
}

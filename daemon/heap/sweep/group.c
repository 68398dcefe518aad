/* Ends the groups whose roots are DYING: their members, then their nodes, then the roots.
 * shm/group.h has the protocol. */
#include "shm/group.h"
#include "base/sort.h"
#include "daemon/heap/sweep/sweep.h"
#include "shm/doorbell.h"

struct ending {
	struct group_walk walk;
	struct sweep *sweep;
	uint32_t *keys;
	size_t key_count;
	struct suspects nodes;
	size_t nodes_left; /* for this group, since a damaged index may have rings */
	bool is_partial;   /* the keys may not lead to every member */
};

static void key_note(struct group_walk *walk, uint32_t key)
{
	struct ending *ending = CONTAINER_OF(walk, struct ending, walk);
	uint32_t *keys = array_extend(ending->keys, ending->key_count, sizeof(*keys));

	ending->is_partial |= !keys;
	if (!keys)
		return;
	ending->keys = keys;
	ending->keys[ending->key_count++] = key;
}

static bool node_read(struct group_walk *walk, uint32_t index, struct shm_group_node *node)
{
	struct ending *ending = CONTAINER_OF(walk, struct ending, walk);
	const struct slab_catalog *catalog = ending->sweep->common->catalog;
	uint64_t word = catalog_read_node(catalog, walk->root, index, node);

	ending->is_partial |= word && !ending->nodes_left;
	if (!word || !ending->nodes_left)
		return false;
	ending->nodes_left--;
	suspects_add(&ending->nodes, index, word, 0);
	return true;
}

/* Another sweep may be ending the same group. Once that has freed the root, the same words may be a
 * new group's root and nodes, so what was read counts only if the root's word is still the same. */
static void root_gather(struct ending *ending, const struct suspect *root)
{
	const struct sweep_common *common = ending->sweep->common;
	size_t keys = ending->key_count, nodes = ending->nodes.count;
	struct shm_group group;
	bool is_sealed = catalog_read_group(common->catalog, root->index, &group);

	/* Each node hangs from a full bucket, and no patch has two keys. */
	ending->nodes_left =
		load_acquire(&common->view->limits->words) / GROUP_PATCH_WORDS / GROUP_KEYS + 1;
	ending->walk.root = root->index;
	if (is_sealed)
		group_walk(&ending->walk, &group.top, 0);
	if (load_ordered(&common->view->words[root->index]) == root->word) {
		ending->is_partial |= !is_sealed;
	} else {
		ending->key_count = keys;
		ending->nodes.count = nodes;
	}
}

static void slab_note_freed(struct sweep *sweep, uint32_t id)
{
	swept_slabs_add(&sweep->postponed, (struct swept_slab){ .id = id, .reclaimed = true });
}

/* Frees members in the slabs with words from `index` up to `end`. Returns the first word after
 * those slabs. */
static uint64_t words_sweep(struct sweep *sweep, uint64_t index, uint64_t end)
{
	uint64_t limit = load_acquire(&sweep->common->view->limits->words);
	struct scan scan;

	while (index < MIN(end, limit) && !load_relaxed(&sweep->common->cancelled)) {
		if (scan_begin_at(sweep, (uint32_t)index, &scan)) {
			if (scan_free_members(&scan))
				slab_note_freed(sweep, scan.id);
			index = (uint64_t)scan.described.first_word + scan.slab.objects - 1;
		}
		index = round_up(index + 1, SHM_LINE_WORDS);
	}
	return index;
}

/* In order, the patches that share a slab share its scan. */
static void members_sweep(struct ending *ending)
{
	uint64_t next = 0;

	if (ending->is_partial) {
		words_sweep(ending->sweep, 0, UINT64_MAX);
		return;
	}
	uint32_sort(ending->keys, ending->key_count);
	for (size_t at = 0; at < ending->key_count; at++) {
		uint64_t first = group_patch(ending->keys[at]);

		next = words_sweep(ending->sweep, MAX(next, first), first + GROUP_PATCH_WORDS);
	}
}

/* The last comes first, so that the next daemon can still reach the nodes that are left. */
static void parts_free(struct sweep *sweep, struct suspects *parts)
{
	struct scan scan;

	while (parts->count && !load_relaxed(&sweep->common->cancelled)) {
		const struct suspect *part = &parts->all[--parts->count];

		if (!scan_begin_at(sweep, part->index, &scan))
			continue;
		scan_free_part(&scan, part);
		slab_note_freed(sweep, scan.id);
	}
	free(parts->all);
	*parts = (struct suspects){ 0 };
}

void groups_end(struct sweep *sweep)
{
	const struct shm_view *view = sweep->common->view;

	/* Other kinds of sweep have counted the members' slabs already. */
	for (; sweep->plan.kind != SWEEP_RECLAIM && sweep->ending.count; sweep->ending.count--)
		doorbell_report_stray(view, sweep->ending.all[sweep->ending.count - 1].index);
	if (!sweep->ending.count)
		return;

	struct ending ending = {
		.walk = { key_note, node_read, 0 },
		.sweep = sweep,
	};

	for (size_t at = 0; at < sweep->ending.count; at++)
		root_gather(&ending, &sweep->ending.all[at]);
	members_sweep(&ending);
	parts_free(sweep, &ending.nodes);
	parts_free(sweep, &sweep->ending);
	free(ending.keys);
}

/* What the tests of groups share: a list whose head is a root, and whose links are members. */
#pragma once

#include "tests/support/client.h"

enum {
	/* A caller frees a small group by itself, and leaves a big one to the daemon. */
	SMALL = 3,
	BIG = 5000,
	/* A reclaim reads its root's range of words anyway, so only the index leads to most of
	 * these. */
	WIDE = 30000,
	LINK_SIZE = 64,
	/* A root of a list takes this much, with its record. */
	ROOT_BYTES = 96,
};

struct list {
	uint64_t first; /* an offset, as is each link's `next` */
	uint64_t count;
	uint64_t stamp;
	uint64_t spare;
};

struct link {
	uint64_t next;
	char bytes[LINK_SIZE - sizeof(uint64_t)];
};

struct scene {
	struct slubd *slubd;
	slub_heap *heap;
};

/* A daemon whose heap must be all free in the end, and a handle. */
#define scene_new(...) scene_of(slubd_start_backed(ARGS("--hugepages", "off", __VA_ARGS__)))

static inline struct scene scene_of(struct slubd *slubd)
{
	return (struct scene){ slubd, client_new(expect_all_free(slubd)) };
}

/* Returns NULL as slub_alloc_in() does. */
static inline struct link *list_push(slub_heap *heap, struct list *list)
{
	struct link *link = slub_alloc_in(heap, list, sizeof(*link), 0, 0);

	if (!link)
		return NULL;
	stamp_write(link->bytes, sizeof(link->bytes), list->stamp + list->count++);
	link->next = list->first;
	list->first = slub_offset_of(heap, link);
	return link;
}

static inline struct list *list_new(slub_heap *heap, size_t count, unsigned flags)
{
	struct list *list = got(slub_calloc(heap, 1, sizeof(*list), SLUB_GROUP | flags));

	list->stamp = (uint64_t)clock_now();
	while (count--)
		got(list_push(heap, list));
	return list;
}

static inline void list_verify(slub_heap *heap, const struct list *list, uint64_t count)
{
	assert_int_equal(list->count, count);
	for (const struct link *link = slub_at(heap, list->first); link;
	     link = slub_at(heap, link->next)) {
		assert_int_equal(slub_usable_size(heap, link), LINK_SIZE);
		assert_true(stamp_holds(link->bytes, sizeof(link->bytes), list->stamp + --count));
	}
	assert_int_equal(count, 0);
}

/* Whether `bytes` is what a list of `count` takes, with the few nodes of a big one's index. */
static inline bool list_takes(uint64_t bytes, uint64_t count)
{
	return bytes - (ROOT_BYTES + count * LINK_SIZE) <= count * LINK_SIZE / 100;
}

/* The text is good until the next command. */
static inline const char *whatis_text(struct scene scene, const void *address)
{
	const char *offset = text_format("%lu", slub_offset_of(scene.heap, address));

	return slubctl_run(scene.slubd, ARGS("whatis", offset))->out;
}

static inline bool is_free(struct scene scene, const void *address)
{
	const char *text = whatis_text(scene, address);

	return strstr(text, "state:     free") || strstr(text, "state:     cpu") ||
	       strstr(text, "in no slab");
}

/* Waits for the end of a root, which comes after its members'. That runs no audit, which would hide
 * a member that the group's index had missed. */
static inline void await_end(struct scene scene, const void *root, const void *member)
{
	wait_until(is_free(scene, root));
	assert_true(is_free(scene, member));
}

static inline uint64_t client_bytes(struct scene scene, slub_heap *heap)
{
	return json_number(slubd_client(scene.slubd, slub_self(heap)), "bytes");
}

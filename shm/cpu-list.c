#include "shm/cpu-list.h"

#include "shm/footprint.h"
#include "shm/partial.h"

/* A sequence under a debugger's single step never commits, so retries are bounded. */
enum {
	MAX_ABORTS = 4,
};

bool cpu_list_pop(const struct cpu_lists *lists, uint32_t holder, struct shm_object *object)
{
	for (int aborts = 0; aborts < MAX_ABORTS;) {
		uint32_t cpu = rseq_cpu(lists->area);

		if (cpu >= lists->view->cpu_count)
			return false;

		struct shm_list *list = view_list(lists->view, lists->cache, cpu);
		uint32_t top = load_acquire(&list->top);
		const struct shm_hint *slot = cpu_list_hint(list, top);
		struct shm_hint hint = { load_relaxed(&slot->ref), load_relaxed(&slot->offset) };

		if (!ref_index(hint.ref))
			return false;

		uint64_t *word = &lists->view->words[ref_index(hint.ref)];
		uint64_t seen = load_relaxed(word);
		uint64_t unused = 0;
		bool good = word_holder(seen) == holder_make(HOLDER_CPU, cpu) &&
			    ref_same_generation(hint.ref, seen);
		struct word_change change = { &unused, 0, 0 };

		if (likely(good))
			change = (struct word_change){ word, seen, word_pass(seen, holder) };
		if (good && word_names_client(holder))
			footprint_add(view_footprint(lists->view, holder), ref_index(hint.ref));
		if (!rseq_list_drop(lists->area, cpu, list, top, hint, change)) {
			aborts++;
		} else if (good) {
			*object =
				(struct shm_object){ hint.offset, change.to, ref_index(hint.ref) };
			return true;
		}
	}
	return false;
}

enum cpu_list_outcome cpu_list_push(const struct cpu_lists *lists, const struct shm_object *object)
{
	const struct shm_view *view = lists->view;
	struct shm_hint hint = { ref_make(object->index, object->word), object->offset };

	for (int aborts = 0; aborts < MAX_ABORTS; aborts++) {
		uint32_t cpu = rseq_cpu(lists->area);

		if (cpu >= view->cpu_count)
			break;

		struct shm_list *list = view_list(view, lists->cache, cpu);
		uint32_t end = load_acquire(&list->end);
		struct word_change change = {
			&view->words[object->index],
			object->word,
			word_pass(object->word, holder_make(HOLDER_CPU, cpu)),
		};

		if (!end || load_relaxed(&list->arena) != object->offset >> view->arena_shift)
			break;
		if (rseq_list_add(lists->area, cpu, list, hint, change))
			return CPU_LIST_PUSHED;
		if (load_relaxed(&list->top) >= end)
			return CPU_LIST_FULL;
	}
	return CPU_LIST_UNUSABLE;
}

/* Refills and flushes try the fast sequence first, which serves a word without flags. */
static const uint32_t free_holder = HOLDER_FREE << HOLDER_KIND_SHIFT;

ALWAYS_INLINE struct rseq_thread thread_of(const struct cpu_lists *lists)
{
	return (struct rseq_thread){ lists->view, &lists->area, &lists->view->cpu_count,
				     &free_holder, &rseq_on_cpu };
}

uint32_t cpu_list_fill(const struct cpu_lists *lists, const struct shm_slab *slab,
		       const uint16_t *numbers, uint32_t count)
{
	const char *list = (const char *)view_list(lists->view, lists->cache, 0);
	const uint8_t arena = (uint8_t)slab->arena;

	for (; count; count--) {
		uint32_t index = slab->first_word + numbers[count - 1];
		uint64_t offset = slab->offset + numbers[count - 1] * slab->stride;

		/* Another CPU may have the object cached, and a later CAS would stall on it. */
		prefetch_for_writing(lists->view->base + offset);
		if (likely(rseq_push(thread_of(lists), list, index, offset, &arena)))
			continue;

		struct shm_object object = { offset, load_relaxed(&lists->view->words[index]),
					     index };

		if (cpu_list_push(lists, &object) != CPU_LIST_PUSHED)
			break;
	}
	return count;
}

uint32_t cpu_list_flush(const struct cpu_lists *lists, uint32_t count)
{
	const char *list = (const char *)view_list(lists->view, lists->cache, 0);
	uint32_t pending = 0;
	uint32_t flushed = 0;

	for (; flushed < count; flushed++) {
		struct shm_object object;

		if (unlikely(!rseq_pop(thread_of(lists), list, NULL, &object.index,
				       &object.offset)) &&
		    !cpu_list_pop(lists, free_holder, &object))
			break;

		/* The slab may be retired by now, but a stale mark is harmless. */
		uint32_t mark = load_relaxed(&view_slab_of(lists->view, object.index)->mark);

		if (mark != pending)
			partial_mark(lists->view, pending);
		pending = mark;
	}
	partial_mark(lists->view, pending);
	for (uint32_t arena = 0; arena < lists->view->arena_count; arena++)
		view_unsettle(lists->view, lists->cache, arena);
	return flushed;
}

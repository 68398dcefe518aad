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

/* Refills and flushes try the fast sequence first, which serves words with just these flags. Each
 * sequence makes the compiler forget what it has loaded, so they work on copies. */
struct mover {
	ptrdiff_t area;
	uint32_t free;
	uint32_t on_cpu;
};

ALWAYS_INLINE struct mover mover_for(const struct cpu_lists *lists, uint64_t word)
{
	uint32_t flags = word & HOLDER_CONSTRUCTED;

	return (struct mover){ lists->area, holder_make(HOLDER_FREE, 0) | flags,
			       rseq_on_cpu | flags };
}

ALWAYS_INLINE struct rseq_thread thread_of(const struct shm_view *view, const struct mover *mover)
{
	return (struct rseq_thread){ view, &mover->area, &view->cpu_count, &mover->free,
				     &mover->on_cpu };
}

uint32_t cpu_list_fill(const struct cpu_lists *lists, const struct shm_slab *slab,
		       const uint16_t *numbers, uint32_t count)
{
	const struct shm_view *view = lists->view;
	const char *list = (const char *)view_list(view, lists->cache, 0);
	const uint8_t arena = (uint8_t)slab->arena;
	const uint32_t first_word = slab->first_word;
	const uint64_t first_offset = slab->offset, stride = slab->stride;
	struct mover mover = mover_for(lists, 0);

	for (; count; count--) {
		uint32_t index = first_word + numbers[count - 1];
		uint64_t offset = first_offset + numbers[count - 1] * stride;

		/* Another CPU may have the object cached, and a later CAS would stall on it. */
		prefetch_for_writing(view->base + offset);
		if (likely(rseq_push(thread_of(view, &mover), list, index, offset, &arena)))
			continue;

		struct shm_object object = { offset, load_relaxed(&view->words[index]), index };

		if (cpu_list_push(lists, &object) != CPU_LIST_PUSHED)
			break;
		mover = mover_for(lists, object.word);
	}
	return count;
}

uint32_t cpu_list_flush(const struct cpu_lists *lists, uint32_t count)
{
	const struct shm_view *view = lists->view;
	const char *list = (const char *)view_list(view, lists->cache, 0);
	struct mover mover = mover_for(lists, 0);
	uint32_t pending = 0;
	uint32_t flushed = 0;

	for (; flushed < count; flushed++) {
		uint32_t index;
		uint64_t offset;

		if (unlikely(!rseq_pop(thread_of(view, &mover), list, NULL, &index, &offset))) {
			struct shm_object object;

			if (!cpu_list_pop(lists, holder_make(HOLDER_FREE, 0), &object))
				break;
			index = object.index;
			mover = mover_for(lists, object.word);
		}

		/* The slab may be retired by now, but a stale mark is harmless. */
		uint32_t mark = load_relaxed(&view_slab_of(view, index)->mark);

		if (mark != pending)
			partial_mark(view, pending);
		pending = mark;
	}
	partial_mark(view, pending);
	for (uint32_t arena = 0; arena < view->arena_count; arena++)
		view_unsettle(view, lists->cache, arena);
	return flushed;
}

#include "shm/doorbell.h"
#include "base/bitmap.h"
#include "base/futex.h"
#include "shm/footprint.h"

void doorbell_ring(struct shm_doorbell *doorbell)
{
	__atomic_add_fetch(&doorbell->rings, 1, __ATOMIC_SEQ_CST);
	futex_wake(&doorbell->rings, INT32_MAX);
}

static void doorbell_ring_for(const struct shm_view *view, uint32_t cache)
{
	bitmap_set_atomic(view->header->doorbell.caches, cache);
	doorbell_ring(&view->header->doorbell);
}

void doorbell_ask_growth(const struct shm_view *view, uint32_t cache, uint32_t arena, uint64_t size,
			 uint32_t align, bool wants_room)
{
	struct shm_pool *pool = view_pool(view, cache, arena);

	store_relaxed(&pool->wanted_align, align);
	store_relaxed(&pool->wanted_room, wants_room);
	store_release(&pool->wanted_size, size);
	doorbell_ring_for(view, cache);
}

void doorbell_withdraw(const struct shm_view *view, uint32_t arena, uint64_t size)
{
	uint64_t *wanted = &view_pool(view, SHM_LARGE_CACHE, arena)->wanted_size;

	if (unlikely(load_relaxed(wanted) == size))
		compare_swap(wanted, &size, 0);
}

void doorbell_ask_list(const struct shm_view *view, uint32_t cache, uint32_t cpu)
{
	struct shm_list *list = view_list(view, cache, cpu);

	if (!load_relaxed(&list->wanted) && !exchange(&list->wanted, 1))
		doorbell_ring_for(view, cache);
}

void doorbell_report_stray(const struct shm_view *view, uint32_t index)
{
	footprint_add(view_strays(view), index);
	store_ordered(&view->header->doorbell.has_strays, 1);
	doorbell_ring(&view->header->doorbell);
}

void doorbell_report_close(const struct shm_view *view)
{
	store_ordered(&view->header->doorbell.has_closed, 1);
	doorbell_ring(&view->header->doorbell);
}

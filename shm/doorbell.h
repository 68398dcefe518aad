/* The doorbell lets a client that must not wait ask the daemon for something. The client writes its
 * request in the control file and wakes a futex. That needs no descriptor, lock or memory, and is
 * safe in a signal handler. If the client dies halfway, the request is served after the next audit.
 */
#pragma once

#include "shm/view.h"

/* These keep errno. */
void doorbell_ask_growth(const struct shm_view *view, uint32_t cache, uint32_t arena, uint64_t size,
			 uint32_t align, bool wants_room);
/* Takes back a request for a large object of `size` bytes, which the caller gets by other means. */
void doorbell_withdraw(const struct shm_view *view, uint32_t arena, uint64_t size);
void doorbell_ask_list(const struct shm_view *view, uint32_t cache, uint32_t cpu);
void doorbell_report_stray(const struct shm_view *view, uint32_t index);
void doorbell_report_close(const struct shm_view *view);
void doorbell_ring(struct shm_doorbell *doorbell);

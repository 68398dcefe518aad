/* The doorbell: how a client that must not wait asks the daemon for something. It notes its wish
 * in the control file and wakes a futex, which needs no descriptor, lock or memory, and is safe in
 * a signal handler. A wish that a dying client left half made is served after the next sweep. */
#pragma once

#include "shm/view.h"

/* These keep errno. */
void doorbell_ask_growth(const struct shm_view *view, uint32_t cache, uint32_t arena, uint64_t size,
			 uint32_t align);
void doorbell_ask_list(const struct shm_view *view, uint32_t cache, uint32_t cpu);
void doorbell_ask_sweep(const struct shm_view *view);
void doorbell_ring(struct shm_doorbell *doorbell);

/* Sleeps unless `rings` has changed. May return early. */
void doorbell_wait(struct shm_doorbell *doorbell, uint32_t rings);

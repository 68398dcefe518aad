/* The daemon's side of quotas: it tells each client its quota, and corrects the client's estimate
 * of its use after each count. client/alloc/quota.h has the protocol. */
#pragma once

#include "daemon/heap/store/settings.h"

struct heap;

/* 0 for no limit. */
uint64_t quota_of(const struct heap *heap, uid_t uid);
/* What counts against it, at the last sweep. */
uint64_t quota_used(const struct heap *heap, uint32_t slot);

/* For a client that has just been recorded. */
void quota_start(struct heap *heap, uint32_t slot);
/* For a live client, before a walk and once its counts have been adopted. */
void quota_note(struct heap *heap, uint32_t slot);
void quota_correct(struct heap *heap, uint32_t slot);

/* What slubctl asks of the daemon, without the cost of a process for each question. */
#pragma once

#include "tests/support/support.h"

/* These connect again and repeat the request while the daemon is away. */
void admin_assert_check_passes(const struct slubd *slubd);
void admin_assert_no_faults(const struct slubd *slubd);
void admin_shrink(const struct slubd *slubd);

/* Waits until a client that has ended has left the ledger. It asks the daemon for nothing. */
void admin_await_reclaim(const struct slubd *slubd, slub_owner owner);

/* Good until the next report. */
json_object *admin_report(const struct slubd *slubd, const char *name);

/* These ask once. False if the daemon went away before it answered. */
bool admin_try_tune(const struct slubd *slubd, uint32_t index, uint32_t serial,
		    uint32_t limit_and_min_partial);
bool admin_try_resize(const struct slubd *slubd, uint64_t size);

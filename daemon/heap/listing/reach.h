/* Finds which objects can be reached from the published names and the channels, in steps on the
 * event loop. It reads the objects' contents, and gives none of them out.
 *
 * Theory: the scan cannot tell a link from a number, so it tries each way to read every aligned
 * 8 bytes. A number can thus hide a leak. Only a field that is plainly one of numbers is not read
 * as distances (field.h).
 * Firm:  A good ref, or an offset or address inside an object in use, is a firm link.
 * Loose: A distance from the link's own place, as in Boost's offset_ptr, is a loose link, since any
 *        small number reads as one. So is a link one past an object's end. Either may have a tag in
 *        its low three bits. What only loose links lead to is in doubt, and is not lost.
 * Ends:  One object's end is often the next one's start. To keep both would hide every leak that
 *        lies before a live object, so such a link counts for the later one. It counts for the
 *        earlier one too if no object in use starts there, or if there is a link to the later one's
 *        end, which shows that the program makes such links.
 * Races: Clients run meanwhile, and a link that moves from a part still to be read to one already
 *        read is missed. So an object is lost only if it is persistent after a first pass that
 *        missed it, and a second pass misses it too. */
#pragma once

#include "base/failure.h"
#include "daemon/heap/store/types.h"

struct registry;

struct reach;

/* A strict scan follows only firm links. Returns NULL without memory. */
struct reach *reach_new(const struct registry *registry, bool strict);
/* Accepts NULL. Any thread may call this. */
void reach_free(struct reach *reach);

/* Works until about `deadline`, and returns whether the scan is complete. */
bool reach_step(struct reach *reach, int64_t deadline);

/* For these, the scan must be complete. `index` may be that of any word. */
bool reach_has_lost(const struct reach *reach, uint32_t index);
bool reach_has_doubt(const struct reach *reach, uint32_t index);
/* Returns the number of names that the last pass started from. */
uint32_t reach_names(const struct reach *reach);

#include "client/timeout.h"

#include "base/clock.h"

#define SLICE (100 * MILLISECOND) /* the most that a stop of this process takes from a timeout */
#define RELIEF_SLICE (10 * MILLISECOND)
#define ENDLESS (INT64_MAX / 2)
/* A forked child that polls a channel should find the message that is there, if the daemon runs. */
#define IDENTITY_GRACE (250 * MILLISECOND)

static int64_t timeout_length(int timeout_ms)
{
	return timeout_ms < 0 ? ENDLESS : timeout_ms * MILLISECOND;
}

struct patience rpc_patience(const struct slub_heap *heap, unsigned flags)
{
	int timeout_ms = flags & SLUB_NOWAIT ? 0 : load_relaxed(&heap->timeout_ms);

	return (struct patience){
		.left = timeout_length(timeout_ms),
		.whole = timeout_length(timeout_ms),
		.waits = timeout_ms != 0,
		.progress = heap->view.header ? &heap->view.header->progress : NULL,
	};
}

struct patience channel_patience(const struct slub_heap *heap, int timeout_ms)
{
	int64_t for_daemon = timeout_length(load_relaxed(&heap->timeout_ms));

	return (struct patience){ .left = timeout_length(timeout_ms),
				  .waits = timeout_ms || for_daemon,
				  .interruptible = heap->interruptible,
				  .grace = MIN(IDENTITY_GRACE, for_daemon) };
}

void patience_note_request(struct patience *patience)
{
	patience->left = MAX(patience->left, patience->grace);
	patience->grace = 0;
}

struct slice slice_begin(const struct patience *patience, int64_t most)
{
	return (struct slice){
		.start = clock_now(),
		.length = MIN(MIN(patience->left, most), patience->relieved ? RELIEF_SLICE : SLICE),
		.progress = patience->progress ? load_relaxed(patience->progress) : 0,
	};
}

bool slice_end(struct patience *patience, struct slice slice, bool in_vain)
{
	if (in_vain && patience->progress && load_relaxed(patience->progress) != slice.progress)
		patience->left = patience->whole;
	else
		patience->left = MAX(patience->left - MIN(clock_now() - slice.start, SLICE), 0);
	if (in_vain && patience->left && patience->relieved &&
	    patience->relieved(patience->context))
		patience->left = 0;
	return in_vain && patience->left;
}

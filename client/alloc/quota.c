/* A process's quota.
 *
 * Theory: the fast paths count nothing, so a process keeps an estimate of its usage: the daemon's
 * last count, plus what it has since drawn from slabs, less what it has returned to them.
 * Invariant: The estimate is wrong only by the objects that the process took from a CPU list that
 *            others filled, or left on one, or allocated or freed during the last count.
 * Writers:   The process adds to `drawn`, and so does whoever gives it an object or takes one.
 *            After each count, the daemon sets `correction` to the count less `drawn`. It reads
 *            `drawn` at the walk's start and end, and uses the lower value.
 * Refusal:   If the estimate forbids an allocation, the process first asks for a fresh count. If
 *            that still forbids it, the process bypasses the CPU lists until it has room again, so
 *            that it cannot go on allocating what others free there.
 * Crash:     Only the process's own calls depend on the estimate. */
#include "client/alloc/alloc.h"
#include "shm/doorbell.h"

enum {
	/* A process uses the CPU lists again once one part in this many of its quota is free. */
	HEADROOM_PART = 16,
};

static void client_draw(struct shm_client *client, uint64_t bytes)
{
	if (load_relaxed(&client->quota))
		__atomic_add_fetch(&client->drawn, bytes, __ATOMIC_RELAXED);
}

void quota_draw(struct slub_heap *heap, uint64_t bytes)
{
	if (bytes && quota_applies(heap))
		client_draw(heap_client(heap), bytes);
}

/* Persistent objects count for each client of their program, but only the caller is known here. */
static void holder_draw(struct slub_heap *heap, uint32_t holder, uint64_t bytes)
{
	if (word_names_client(holder))
		client_draw(view_client(&heap->view, word_id(holder)), bytes);
	else if (holder == heap->process.persistent_holder)
		quota_draw(heap, bytes);
}

void quota_pass(struct slub_heap *heap, uint32_t index, uint64_t from, uint32_t to)
{
	uint64_t bytes = view_extent_of(&heap->view, index).size;

	holder_draw(heap, word_holder(from), -bytes);
	holder_draw(heap, to, bytes);
}

/* After a race `rseq_cpus` and `at_quota` may disagree, so each call sets both. */
static void lists_bypass(struct slub_heap *heap, bool bypasses)
{
	uint32_t cpus = heap->uses_rseq && !bypasses ? heap->view.cpu_count : 0;

	if (load_relaxed(&heap->process.at_quota) != bypasses)
		store_relaxed(&heap->process.at_quota, bypasses);
	if (load_relaxed(&heap->process.rseq_cpus) != cpus)
		store_release(&heap->process.rseq_cpus, cpus);
}

static bool try_admit(struct slub_heap *heap, uint64_t bytes, uint64_t *room)
{
	const struct shm_client *client = heap_client(heap);
	uint64_t quota = load_relaxed(&client->quota) ?: UINT64_MAX;
	uint64_t admitted = __atomic_add_fetch(&heap->process.admitted, bytes, __ATOMIC_ACQ_REL);
	int64_t estimate =
		(int64_t)(load_relaxed(&client->drawn) + load_relaxed(&client->correction));
	uint64_t used = (uint64_t)MAX(estimate, 0) + admitted;

	if (used > quota) {
		quota_settle(heap, bytes, 0);
		return false;
	}
	*room = quota - used;
	lists_bypass(heap, load_relaxed(&heap->process.at_quota) && *room < quota / HEADROOM_PART);
	return true;
}

void quota_settle(struct slub_heap *heap, uint64_t admitted, uint64_t drawn)
{
	quota_draw(heap, drawn);
	__atomic_sub_fetch(&heap->process.admitted, admitted, __ATOMIC_RELEASE);
}

int quota_admit(struct slub_heap *heap, uint64_t bytes, struct timeout *timeout, uint64_t *room)
{
	if (try_admit(heap, bytes, room))
		return 0;
	if (bytes <= load_relaxed(&heap_client(heap)->quota)) {
		/* If the daemon does not answer, the estimate stands. */
		if (timeout->waits)
			rpc_command(heap, REQUEST(RECOUNT, recount), timeout);
		else
			doorbell_ask_sweep(&heap->view);
		if (try_admit(heap, bytes, room))
			return 0;
		lists_bypass(heap, true);
	}
	return error_note(-EDQUOT,
			  "this process would exceed its quota, which also counts its program's "
			  "persistent objects; free some, or raise slubd's --quota");
}

/* The threads of a process take turns on a handle's connection, in the order of their arrival. Each
 * sleeps on a futex of its own, so a turn wakes one thread however many wait. A thread cannot be
 * cancelled while it is in the queue: its entry is on its stack, and only it can end its turn.
 *
 * The daemon's recent refusals to grow a cache are kept here too, so that the threads which queued
 * behind a refused request need not each send it again. */
#include "client/connection/rpc.h"

#include <string.h>

struct queue_place {
	TAILQ_ENTRY(queue_place) link;
	uint32_t has_turn; /* a futex */
};

static void place_remove(struct queue *queue, struct queue_place *place)
{
	TAILQ_REMOVE(&queue->places, place, link);
	store_relaxed(&queue->length, queue->length - 1);
}

static void turn_pass(struct queue *queue)
{
	pthread_mutex_lock(&queue->mutex);

	struct queue_place *next = TAILQ_FIRST(&queue->places);

	queue->is_taken = next;
	if (next) {
		place_remove(queue, next);
		store_release(&next->has_turn, 1);
	}
	pthread_mutex_unlock(&queue->mutex);
	/* The place may be gone by now. That is harmless, as any wait on a futex may end early. */
	if (next)
		futex_wake(&next->has_turn, 1);
}

/* Returns false if the queue was free, and it is now the caller's turn. */
static bool queue_join(struct queue *queue, struct queue_place *place)
{
	pthread_mutex_lock(&queue->mutex);

	bool must_wait = queue->is_taken;

	queue->is_taken = true;
	if (!queue->length)
		TAILQ_INIT(&queue->places);
	if (must_wait) {
		TAILQ_INSERT_TAIL(&queue->places, place, link);
		store_relaxed(&queue->length, queue->length + 1);
	}
	pthread_mutex_unlock(&queue->mutex);
	return must_wait;
}

static void queue_give_up(struct queue *queue, struct queue_place *place)
{
	pthread_mutex_lock(&queue->mutex);

	bool has_turn = place->has_turn;

	if (!has_turn)
		place_remove(queue, place);
	pthread_mutex_unlock(&queue->mutex);
	if (has_turn)
		turn_pass(queue);
}

static int queue_refuse(const struct timeout *timeout, int error)
{
	if (!timeout->waits)
		return error_note(-EAGAIN, "the call needs slubd, and may not wait for it");
	if (error == -EINTR)
		return error_note(error, "a signal ended the wait for slubd");
	return error_note(-ETIMEDOUT, "slubd did not answer another thread in time");
}

static int turn_await(struct queue *queue, const struct answers *answers, struct timeout *timeout)
{
	struct queue_place place = { 0 };

	if (!queue_join(queue, &place))
		return 0;
	for (bool has_turn = false; !has_turn;) {
		int error = timeout_sleep_in_queue(timeout, queue, answers, &place.has_turn);

		/* The turn is read first, so that the last call of `is_done` sees what the requests
		 * of all the threads ahead have brought. */
		has_turn = load_acquire(&place.has_turn);
		if (error || (timeout->is_done && timeout->is_done(timeout->context))) {
			queue_give_up(queue, &place);
			return queue_refuse(timeout, error);
		}
	}
	return 0;
}

int queue_enter(struct queue *queue, const struct answers *answers, struct timeout *timeout)
{
	int cancel_state;

	pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);

	int error = turn_await(queue, answers, timeout);

	if (error)
		pthread_setcancelstate(cancel_state, NULL);
	else
		queue->cancel_state = cancel_state;
	return error;
}

void queue_leave(struct queue *queue)
{
	int cancel_state = queue->cancel_state;

	turn_pass(queue);
	pthread_setcancelstate(cancel_state, NULL);
}

/* Returns the only entry that could have a refusal of the request, or NULL if it is no growth. */
static struct refusal *refusal_find(struct answers *answers, const Slubd__Request *request,
				    struct growth_key *key)
{
	if (request->body_case != SLUBD__REQUEST__BODY_GROW)
		return NULL;

	const Slubd__Grow *grow = request->grow;
	bool is_large = grow->cache->index == SHM_LARGE_CACHE;

	*key = (struct growth_key){ grow->size,		 grow->align, grow->cache->index,
				    grow->cache->serial, grow->arena, !!grow->this_arena };
	return &answers->refusals[(is_large ? mix64(key->size) : key->cache) % KEPT_REFUSALS];
}

int answers_recall(struct answers *answers, const Slubd__Request *request, uint64_t earlier,
		   struct failure *failure)
{
	struct growth_key key;
	const struct refusal *refusal = refusal_find(answers, request, &key);

	if (!refusal || refusal->request <= earlier || memcmp(&refusal->key, &key, sizeof(key)))
		return 0;
	*failure = refusal->failure;
	return refusal->error;
}

void answers_note_request(struct answers *answers)
{
	store_ordered(&answers->requests, answers->requests + 1);
	if (!answers->silent_since)
		store_relaxed(&answers->silent_since, clock_now());
}

void answers_note_outcome(struct answers *answers, const Slubd__Request *request, int error,
			  const struct failure *failure)
{
	struct growth_key key;
	struct refusal *refusal = refusal_find(answers, request, &key);

	if (error != -ETIMEDOUT && error != -EINTR)
		store_relaxed(&answers->silent_since, 0);
	if (refusal && (error == -ENOMEM || error == -EDQUOT))
		*refusal = (struct refusal){ key, answers->requests, error, *failure };
}

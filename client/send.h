/* The steps that sending and broadcasting share. */
#pragma once

#include "client/channel.h"
#include "client/object.h"

/* Whether the message at the front had gone stale, and so has made room. */
bool channel_skip_stale(struct slub_channel *channel);

/* Returns 0, -EAGAIN if the channel is full, or -EPIPE, and records no cause. */
ALWAYS_INLINE int channel_find_room(struct slub_channel *channel, struct ring_vacancy *vacancy)
{
	const struct ring *ring = &channel->ring;

	do {
		if (unlikely(!channel_exists(channel) || !ring_back(ring, vacancy)))
			return -EPIPE;
		/* Signed, as `head` may have overtaken a position that was read earlier. */
		if (likely((int64_t)(vacancy->position - load_acquire(&channel->known_head)) <
			   ring->capacity))
			return 0;

		uint64_t head = load_ordered(&ring->shared->head);

		store_release(&channel->known_head, head);
		if ((int64_t)(vacancy->position - head) < ring->capacity)
			return 0;
	} while (channel_skip_stale(channel));
	return -EAGAIN;
}

/* Records the cause of what channel_find_room() or a wait for room returned. */
int send_refuse(const struct slub_channel *channel, int error);

int length_check(const struct slub_heap *heap, const struct shm_object *object, size_t length);

/* slub_send() of an object of which the process has a share (broadcast.c). */
int share_send(struct slub_channel *channel, uint32_t index, size_t length, int timeout_ms);

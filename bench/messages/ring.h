/* The limit: a ring of addresses for one sender and one receiver, over buffers that are used in
 * turn. It has no atomic instruction, no allocator and no defence against a death. */
#pragma once

#include "bench/messages/transport.h"
#include "bench/support/crew.h"

#include <sys/mman.h>

struct lane {
	_Alignas(FALSE_SHARING_RANGE) struct {
		uint64_t number; /* from 1 */
		void *message;
	} slots[LANE_DEPTH];
	_Alignas(FALSE_SHARING_RANGE) uint64_t dropped;
	_Alignas(FALSE_SHARING_RANGE) char *buffers;
};

static struct lane *lanes;
static struct lane *outbox;
static struct lane *inbox;
static char *own_buffers;
static uint64_t sent, known_dropped, received;

static void transport_start(size_t size)
{
	lanes = pages_new(2 * sizeof(*lanes), MAP_SHARED);
	for (unsigned side = 0; side < 2; side++)
		lanes[side].buffers = pages_new(LANE_DEPTH * size, MAP_SHARED);
}

static void transport_join(unsigned side)
{
	outbox = &lanes[side];
	inbox = &lanes[!side];
	own_buffers = outbox->buffers;
}

static void transport_leave(void)
{
}

ALWAYS_INLINE void *message_make(size_t size)
{
	while (sent - known_dropped == LANE_DEPTH)
		known_dropped = load_acquire(&outbox->dropped);
	return own_buffers + sent % LANE_DEPTH * size;
}

ALWAYS_INLINE void message_send(void *message, size_t size)
{
	(void)size;
	outbox->slots[sent % LANE_DEPTH].message = message;
	store_release(&outbox->slots[sent % LANE_DEPTH].number, sent + 1);
	sent++;
}

ALWAYS_INLINE const void *message_receive(size_t size)
{
	(void)size;
	while (load_acquire(&inbox->slots[received % LANE_DEPTH].number) != received + 1)
		;
	return inbox->slots[received % LANE_DEPTH].message;
}

ALWAYS_INLINE void message_drop(const void *message)
{
	(void)message;
	store_release(&inbox->dropped, ++received);
}

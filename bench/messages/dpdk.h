/* DPDK's ring for many senders and many receivers, with objects from its mempool. Both are inline.
 * A process that dies inside a call on the ring blocks the others for ever. */
#pragma once

#include "bench/adapters/dpdk.h"
#include "bench/messages/transport.h"

#include <rte_mempool.h>
#include <rte_ring.h>

static struct rte_mempool *pool;
static struct rte_ring *lanes[2];
static struct rte_ring *outbox;
static struct rte_ring *inbox;

/* Each side's cache may hold up to twice its size, so that of large objects must be small. */
static void transport_start(size_t size)
{
	unsigned cached = size > MIB ? 16 : RTE_MEMPOOL_CACHE_MAX_SIZE;

	dpdk_start();
	pool = rte_mempool_create("bench", 2 * LANE_DEPTH + 4 * cached, (unsigned)size, cached, 0,
				  NULL, NULL, NULL, NULL, SOCKET_ID_ANY,
				  RTE_MEMPOOL_F_NO_IOVA_CONTIG);
	lanes[0] = rte_ring_create("forth", LANE_DEPTH, SOCKET_ID_ANY, RING_F_EXACT_SZ);
	lanes[1] = rte_ring_create("back", LANE_DEPTH, SOCKET_ID_ANY, RING_F_EXACT_SZ);
	if (!pool || !lanes[0] || !lanes[1])
		errx(EXIT_FAILURE, "cannot make the mempool and rings: %s",
		     rte_strerror(rte_errno));
}

static void transport_join(unsigned side)
{
	adapter_join(side);
	outbox = lanes[side];
	inbox = lanes[!side];
}

static void transport_leave(void)
{
}

ALWAYS_INLINE void *message_make(size_t size)
{
	void *message;

	(void)size;
	if (unlikely(rte_mempool_get(pool, &message)))
		errx(EXIT_FAILURE, "the mempool is empty");
	return message;
}

ALWAYS_INLINE void message_send(void *message, size_t size)
{
	(void)size;
	while (rte_ring_mp_enqueue(outbox, message))
		;
}

ALWAYS_INLINE const void *message_receive(size_t size)
{
	void *message;

	(void)size;
	while (rte_ring_mc_dequeue(inbox, &message))
		;
	return message;
}

ALWAYS_INLINE void message_drop(const void *message)
{
	rte_mempool_put(pool, (void *)message);
}

/* Unix socket pairs with no broker. The workers all read one socket of packets, where the kernel
 * wakes one for each. Many kernels refuse a large packet, so it has only a request's first bytes.
 * The rest, and the reply, go through the front end's own stream. */
#include "bench/requests/transport.h"

#include <err.h>
#include <sys/mman.h>
#include <sys/socket.h>

enum {
	FRONT,
	BACK,
	LARGEST_PACKET = 4096,
};

static int queue[2], streams[MAX_FRONT_ENDS][2];
static struct message *buffer;
static size_t head_size;
static unsigned own_index;

/* The kernel lowers the buffers' size to net.core.wmem_max. */
static void pair_open(int ends[2], int type)
{
	const int size = 4 * MIB;

	if (socketpair(AF_UNIX, type, 0, ends) ||
	    setsockopt(ends[FRONT], SOL_SOCKET, SO_SNDBUF, &size, sizeof(size)) ||
	    setsockopt(ends[BACK], SOL_SOCKET, SO_SNDBUF, &size, sizeof(size)))
		err(EXIT_FAILURE, "cannot make a socket pair");
}

void transport_start(void)
{
	pair_open(queue, SOCK_SEQPACKET);
	for (unsigned index = 0; index < load.front_ends; index++)
		pair_open(streams[index], SOCK_STREAM);
	head_size = MIN(load.size, LARGEST_PACKET);
}

static void part_send(int fd, size_t from, size_t to)
{
	if (from < to && send(fd, (char *)buffer + from, to - from, 0) != (ssize_t)(to - from))
		err(EXIT_FAILURE, "send");
}

static void part_receive(int fd, size_t from, size_t to)
{
	if (from < to &&
	    recv(fd, (char *)buffer + from, to - from, MSG_WAITALL) != (ssize_t)(to - from))
		err(EXIT_FAILURE, "recv");
}

void worker_join(unsigned index)
{
	own_index = index;
	buffer = pages_new(load.size, MAP_PRIVATE);
}

void worker_serve(void)
{
	part_receive(queue[BACK], 0, head_size);

	int stream = streams[buffer->reply_to][BACK];

	part_receive(stream, head_size, load.size);
	message_write(buffer, message_read(buffer) + 1);
	part_send(stream, 0, load.size);
}

void front_end_join(unsigned index)
{
	worker_join(index);
}

uint64_t front_end_ask(uint64_t number)
{
	buffer->reply_to = own_index;
	message_write(buffer, number);
	part_send(queue[FRONT], 0, head_size);
	part_send(streams[own_index][FRONT], head_size, load.size);
	part_receive(streams[own_index][FRONT], 0, load.size);
	return message_read(buffer);
}

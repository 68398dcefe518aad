/* ZeroMQ over ipc://, with no broker, which would double the hops. Each worker binds a REP socket,
 * and each front end's REQ socket takes turns among them all. Messages are written and read in
 * ZeroMQ's own buffers, so only the kernel copies them. */
#include "bench/requests/transport.h"
#include "bench/support/scratch.h"

#include <err.h>
#include <limits.h>
#include <malloc.h>
#include <stdio.h>
#include <zmq.h>

static const char *directory;
static void *own_socket;

static void zeromq_expect(int result, const char *call)
{
	if (result < 0)
		errx(EXIT_FAILURE, "%s: %s", call, zmq_strerror(zmq_errno()));
}

/* Without these settings, malloc() would fault in the pages of large messages again and again. */
void transport_start(void)
{
	directory = scratch_new(NULL);
	mallopt(M_MMAP_THRESHOLD, 16 * MIB);
	mallopt(M_TRIM_THRESHOLD, 64 * MIB);
}

static const char *worker_address(unsigned index)
{
	static char address[PATH_MAX];

	snprintf(address, sizeof(address), "ipc://%s/%u", directory, index);
	return address;
}

static void message_send(uint64_t number)
{
	zmq_msg_t message;

	zeromq_expect(zmq_msg_init_size(&message, load.size), "zmq_msg_init_size");
	message_write(zmq_msg_data(&message), number);
	zeromq_expect(zmq_msg_send(&message, own_socket, 0), "zmq_msg_send");
}

static uint64_t message_receive(void)
{
	zmq_msg_t message;

	zmq_msg_init(&message);
	zeromq_expect(zmq_msg_recv(&message, own_socket, 0), "zmq_msg_recv");

	uint64_t number = message_read(zmq_msg_data(&message));

	zmq_msg_close(&message);
	return number;
}

void worker_join(unsigned index)
{
	own_socket = zmq_socket(zmq_ctx_new(), ZMQ_REP);
	zeromq_expect(zmq_bind(own_socket, worker_address(index)), "zmq_bind");
}

void worker_serve(void)
{
	message_send(message_receive() + 1);
}

void front_end_join(unsigned index)
{
	(void)index;
	own_socket = zmq_socket(zmq_ctx_new(), ZMQ_REQ);
	for (unsigned worker = 0; worker < load.workers; worker++)
		zeromq_expect(zmq_connect(own_socket, worker_address(worker)), "zmq_connect");
}

uint64_t front_end_ask(uint64_t number)
{
	message_send(number);
	return message_receive();
}

/* The protocol's frames and limits. A frame is a 32-bit big-endian length, then that many bytes of
 * one protobuf message. Nothing here blocks: a frame moves as far as the socket allows. */
#pragma once

#include <protobuf-c/protobuf-c.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum {
	PROTOCOL_VERSION = 1,
	FRAME_HEADER_SIZE = 4,
	FRAME_MAX_REQUEST = 4096,
	FRAME_MAX_REPLY = 64 << 20,
	FRAME_MAX_FDS = 108,   /* 64 arenas, 31 lock files, and the few others that go with them */
	TCP_IDLE_SECONDS = 10, /* from a reply to the end of the next request */
	GATEWAY_MAX_CALLS = 8, /* requests from the network that slubd works on at once */
};

/* A frame on its way in or out. All zeros is an empty one. */
struct frame {
	uint8_t header[FRAME_HEADER_SIZE];
	uint8_t *body;
	size_t length; /* of the body */
	size_t moved;  /* of the header and the body */
};

/* The descriptors that travel with a frame's first byte. */
struct frame_fds {
	int fds[FRAME_MAX_FDS];
	size_t count;
};

/* Returns a frame to send, whose body is the `length` bytes at `body`. */
struct frame frame_of(uint8_t *body, size_t length);
/* Returns 0, -EMSGSIZE above `limit`, or -ENOMEM. */
int frame_pack(struct frame *frame, const ProtobufCMessage *message, size_t limit);
void frame_deinit(struct frame *frame);

/* Returns 0 once all is sent, -EAGAIN when the socket is full, or the socket's error.
 * `fds` may be NULL, and stays the caller's. Never raises SIGPIPE. */
int frame_send(struct frame *frame, int socket, const struct frame_fds *fds);

/* Returns 0 once the frame is whole, and never reads past it; -EAGAIN when more must come;
 * -ECONNRESET at the end of the stream; -EMSGSIZE if `length` is above `limit`; -EMFILE if
 * descriptors were lost. With `fds` NULL the kernel discards any that were sent. */
int frame_receive(struct frame *frame, int socket, size_t limit, struct frame_fds *fds);

void frame_fds_close(struct frame_fds *fds);

/* Makes a message that lasts until the end of the block, from its type, the prefix of its
 * descriptor and its fields. Unlike protobuf-c's initialisers, it leaves an absent string NULL. */
#define LOCAL_MESSAGE(Type, prefix, ...) \
	(&(Type){ PROTOBUF_C_MESSAGE_INIT(&prefix##__descriptor), __VA_ARGS__ })

static inline ProtobufCBinaryData bytes_of(const char *text)
{
	return (ProtobufCBinaryData){ strlen(text), (uint8_t *)text };
}

#include "proto/frame.h"

#include "base/macros.h"

#include <endian.h>
#include <errno.h>
#include <string.h>
#include <sys/socket.h>

union fd_space {
	struct cmsghdr align;
	char bytes[CMSG_SPACE(sizeof(int) * FRAME_MAX_FDS)];
};

struct frame frame_of(uint8_t *body, size_t length)
{
	struct frame frame = { .body = body, .length = length };
	uint32_t header = htobe32((uint32_t)length);

	memcpy(frame.header, &header, sizeof(header));
	return frame;
}

int frame_pack(struct frame *frame, const ProtobufCMessage *message, size_t limit)
{
	size_t length = protobuf_c_message_get_packed_size(message);

	if (length > limit)
		return -EMSGSIZE;
	*frame = frame_of(malloc(length + 1), length);
	if (!frame->body)
		return -ENOMEM;
	protobuf_c_message_pack(message, frame->body);
	return 0;
}

void frame_deinit(struct frame *frame)
{
	free(frame->body);
	*frame = (struct frame){ 0 };
}

/* Fills `parts` with what has yet to move, and returns their number. */
static size_t frame_remainder(struct frame *frame, struct iovec parts[2])
{
	size_t of_header = MIN(frame->moved, FRAME_HEADER_SIZE);
	size_t of_body = frame->moved - of_header;
	size_t count = 0;

	if (of_header < FRAME_HEADER_SIZE)
		parts[count++] =
			(struct iovec){ frame->header + of_header, FRAME_HEADER_SIZE - of_header };
	if (of_body < frame->length)
		parts[count++] = (struct iovec){ frame->body + of_body, frame->length - of_body };
	return count;
}

static void fds_attach(struct msghdr *message, union fd_space *space, const struct frame_fds *fds)
{
	size_t bytes = sizeof(int) * fds->count;

	memset(space, 0, sizeof(*space));
	message->msg_control = space;
	message->msg_controllen = CMSG_SPACE(bytes);
	space->align.cmsg_level = SOL_SOCKET;
	space->align.cmsg_type = SCM_RIGHTS;
	space->align.cmsg_len = CMSG_LEN(bytes);
	memcpy(space->bytes + CMSG_LEN(0), fds->fds, bytes);
}

int frame_send(struct frame *frame, int socket, const struct frame_fds *fds)
{
	for (;;) {
		struct iovec parts[2];
		union fd_space space;
		struct msghdr message = { .msg_iov = parts,
					  .msg_iovlen = frame_remainder(frame, parts) };

		if (!message.msg_iovlen)
			return 0;
		if (!frame->moved && fds && fds->count)
			fds_attach(&message, &space, fds);

		ssize_t sent = sendmsg(socket, &message, MSG_DONTWAIT | MSG_NOSIGNAL);

		if (sent < 0)
			return -errno;
		frame->moved += (size_t)sent;
	}
}

static int fds_collect(struct msghdr *message, struct frame_fds *fds)
{
	for (struct cmsghdr *part = CMSG_FIRSTHDR(message); part;
	     part = CMSG_NXTHDR(message, part)) {
		if (part->cmsg_level != SOL_SOCKET || part->cmsg_type != SCM_RIGHTS)
			continue;
		for (size_t at = 0; CMSG_LEN(at + sizeof(int)) <= part->cmsg_len;
		     at += sizeof(int)) {
			int fd;

			memcpy(&fd, CMSG_DATA(part) + at, sizeof(fd));
			if (fds->count < FRAME_MAX_FDS)
				fds->fds[fds->count++] = fd;
			else
				close(fd);
		}
	}
	return message->msg_flags & MSG_CTRUNC ? -EMFILE : 0;
}

static int frame_start_body(struct frame *frame, size_t limit)
{
	uint32_t header;

	memcpy(&header, frame->header, sizeof(header));
	frame->length = be32toh(header);
	if (frame->length > limit)
		return -EMSGSIZE;
	frame->body = malloc(frame->length + 1);
	return frame->body ? 0 : -ENOMEM;
}

int frame_receive(struct frame *frame, int socket, size_t limit, struct frame_fds *fds)
{
	for (;;) {
		if (frame->moved == FRAME_HEADER_SIZE && !frame->body) {
			int error = frame_start_body(frame, limit);

			if (error)
				return error;
		}

		struct iovec parts[2];
		union fd_space space;
		struct msghdr message = { .msg_iov = parts,
					  .msg_iovlen = frame_remainder(frame, parts),
					  .msg_control = fds ? &space : NULL,
					  .msg_controllen = fds ? sizeof(space) : 0 };

		if (!message.msg_iovlen)
			return 0;

		ssize_t got = recvmsg(socket, &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);

		if (got < 0)
			return -errno;
		frame->moved += (size_t)got;
		/* Even an empty datagram can carry descriptors. */
		if (fds && fds_collect(&message, fds))
			return -EMFILE;
		if (!got)
			return -ECONNRESET;
	}
}

void frame_fds_close(struct frame_fds *fds)
{
	while (fds->count)
		fd_closep(&fds->fds[--fds->count]);
}

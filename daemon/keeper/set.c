#include "daemon/keeper/set.h"

#include "base/macros.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>

static size_t name_position(const struct named_fds *set, const char *name)
{
	size_t at = 0;

	while (at < set->fds.count && strcmp(set->names[at], name) != 0)
		at++;
	return at;
}

int named_fds_find(const struct named_fds *set, const char *name)
{
	size_t at = name_position(set, name);

	return at < set->fds.count ? set->fds.fds[at] : -1;
}

int named_fds_take(struct named_fds *set, const char *name)
{
	size_t at = name_position(set, name);

	if (at == set->fds.count)
		return -1;

	int fd = set->fds.fds[at];

	set->fds.fds[at] = set->fds.fds[--set->fds.count];
	memmove(set->names[at], set->names[set->fds.count], sizeof(set->names[at]));
	return fd;
}

void named_fds_add(struct named_fds *set, const char *name, int fd)
{
	assert(set->fds.count < FRAME_MAX_FDS);
	snprintf(set->names[set->fds.count], sizeof(set->names[0]), "%s", name);
	set->fds.fds[set->fds.count++] = fd;
}

struct frame named_fds_frame(const struct named_fds *set)
{
	return frame_of((void *)set->names, set->fds.count * sizeof(set->names[0]));
}

int named_fds_send(const struct named_fds *set, int socket)
{
	struct frame frame = named_fds_frame(set);

	return frame_send(&frame, socket, &set->fds);
}

int named_fds_receive(struct named_fds *set, int socket)
{
	__attribute__((cleanup(frame_deinit))) struct frame frame = { 0 };
	int error = frame_receive(&frame, socket, sizeof(set->names), &set->fds);

	if (!error && frame.length != set->fds.count * sizeof(set->names[0]))
		error = -EPROTO;
	if (error) {
		frame_fds_close(&set->fds);
		return error;
	}
	memcpy(set->names, frame.body, frame.length);
	for (size_t at = 0; at < set->fds.count; at++)
		set->names[at][sizeof(set->names[0]) - 1] = '\0';
	return 0;
}

bool file_has_name(int fd, int directory, const char *name)
{
	struct stat own, named;

	return fstat(fd, &own) == 0 && fstatat(directory, name, &named, AT_SYMLINK_NOFOLLOW) == 0 &&
	       own.st_ino == named.st_ino;
}

bool peer_is_own_account(int socket, pid_t *pid)
{
	struct ucred peer = { 0 };
	socklen_t size = sizeof(peer);
	int result = getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size);

	*pid = peer.pid;
	return result == 0 && peer.uid == geteuid();
}

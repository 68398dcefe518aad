/* What the daemon and the keeper both know (keeper.h): the set of named descriptors, and its
 * message. That is a frame whose body is the table of names, in the order of the descriptors. A
 * later release must go on reading it, since it may take a heap from this release's keeper. */
#pragma once

#include "proto/frame.h"

#include <sys/types.h>

/* The name does not begin with "slubd", so that pkill -9 slubd leaves it alone. */
#define KEEPER_NAME "slub-keeper"

/* The keeper's own descriptors travel in the same set. */
#define KEPT_LISTENER "keeper.listener"
#define KEPT_FILE "keeper.file"		  /* the listener's, opened with O_PATH */
#define KEPT_DIRECTORY "keeper.directory" /* which holds that file */
#define KEPT_CONTROL "keeper.control"
/* Only a private daemon's keeper has these (private.h). */
#define KEPT_HOME "keeper.home"
#define KEPT_SOCKET "keeper.socket"
#define KEPT_WORKDIR "keeper.workdir"
#define KEPT_CONFIG "keeper.config"

struct named_fds {
	struct frame_fds fds;
	char names[FRAME_MAX_FDS][32];
};

/* These return the descriptor or -1, and the second removes it from the set. */
int named_fds_find(const struct named_fds *set, const char *name);
int named_fds_take(struct named_fds *set, const char *name);
void named_fds_add(struct named_fds *set, const char *name, int fd);

/* Returns the frame to send with `set->fds`. Its body lies in the set. */
struct frame named_fds_frame(const struct named_fds *set);
/* Neither waits. */
int named_fds_send(const struct named_fds *set, int socket);
int named_fds_receive(struct named_fds *set, int socket);

/* Whether `name` in `directory` is the file that `fd` has open. */
bool file_has_name(int fd, int directory, const char *name);

/* Whether the other end of `socket` is this account's. Stores its process in `*pid`. */
bool peer_is_own_account(int socket, pid_t *pid);

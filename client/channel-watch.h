/* A channel's descriptor: a private eventfd, which a thread that sleeps on the channel's alarm
 * makes readable. A shared one would have to be written by each sender, who may die first, and one
 * receiver's read would hide a message from the others. */
#pragma once

#include "client/channel.h"

/* For a receiver that has left the channel empty. The handle has a watch. */
void channel_watch_rearm(struct slub_channel *channel);
void channel_watch_stop(struct slub_channel *channel);

/* The calls on holds and channels in which a client is killed or stopped. */
#pragma once

#include "tests/support/client.h"

enum {
	SIZE = 256,
	CAPACITY = 2,
	CHANNELS = 2,
	/* Stamps, which are also each message's length. */
	IN_PLAY = 1, /* the message that the call is about */
	BYSTANDER,
	STAMPS,
};

/* In memory that the victim shares with the test. */
struct set {
	slub_heap *heap;
	slub_channel *channels[CHANNELS];
	slub_owner victim;
	slub_ref ref; /* of the object in play, if it has one */
	void *held;   /* by the survivor */
	unsigned owed[CHANNELS][STAMPS];
	unsigned arrived[CHANNELS][STAMPS];
};

enum plot_traits {
	SURVIVOR_FREES = 1 << 0,   /* the object in play, by its ref */
	STAYS_PERSISTENT = 1 << 1, /* unless it is queued */
	HAS_SLEEPER = 1 << 2,	   /* on the first channel */
	DECIDES_DELIVERY =
		1 << 3, /* so that some kills lose the message in play, and some do not */
};

struct plot {
	const char *name;
	void (*prepare)(struct set *set); /* in the survivor */
	void (*act)(struct set *set);	  /* in the victim, with the call between two pauses */
	unsigned traits;
};

/* The last has no name. */
extern const struct plot plots[];

/* Checks a message and counts it. */
void set_note_arrival(struct set *set, unsigned channel, const void *object, size_t length);

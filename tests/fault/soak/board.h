/* What the processes of a soak share beside the heap. It is their own record of who has what, so
 * every change to it must leave it true if its writer is killed next. */
#pragma once

#include "tests/support/client.h"

enum {
	/* A seat has one client after another. Those with even numbers use rseq. */
	SEATS = 6,
	SURVIVORS = 2, /* the first seats: their clients are stopped, but never killed */
	MAX_THREADS = 3,
	KEEPSAKES = 4,
	MAILBOXES = 64,
	CLAIM_BITS = 14,
	NOTICES = 8,
	/* Under root, the seats with these bits take another uid, which may have its own quota. */
	GUEST_SEATS = 1 << 0 | 1 << 2 | 1 << 3,
	GUEST_UID = 65534,
	EXAMINED_SEAT = 0,
	CROWDED_SEAT = 1,
};

/* What the examined seat is to do with its account at a quiet moment (account.h). */
enum examination {
	EXAMINE_NOTHING,
	EXAMINE_EXHAUST,
	EXAMINE_VERIFY,
};

/* A persistent object, which each client of a seat inherits from the one before. */
struct keepsake {
	slub_ref ref;
	bool certain; /* false while it is being made or freed */
	bool named;
};

struct seat {
	uint32_t life; /* number * SEATS + seat; 0 from just before the client may die */
	slub_owner owner;
	uint32_t transfers; /* the calls under way that may change another client's account */
	struct keepsake keepsakes[MAX_THREADS][KEEPSAKES];
};

struct job_record {
	uint64_t state;
	uint32_t worker;   /* the life of the client that has claimed it, or 0 */
	uint32_t attempts; /* as its last worker was told */
};

struct board {
	uint64_t seed;
	uint64_t kills_wanted; /* by the end of this phase */
	uint64_t kills_begun;
	bool is_debugged;
	uint64_t kills;
	uint64_t stops;
	uint64_t steps;
	uint64_t takes;
	uint64_t letters;
	uint64_t deliveries;
	uint64_t jobs;
	uint64_t jobs_claimed;
	uint64_t jobs_inherited; /* from a dead worker */
	uint64_t replies;
	uint64_t shortages;
	uint64_t refusals;
	uint64_t balances;
	uint64_t two_owners;
	uint64_t failures; /* of any kind */
	uint32_t lives;
	bool long_stop; /* one client at a time, so that the others have to get on without it */
	bool quiet;	/* no work may begin */
	uint32_t busy;	/* the mortal clients, and the survivors' threads, that are at work */
	enum examination examination;
	bool in_doubt;	  /* a process has died that may have been about to change an account */
	slub_owner dying; /* the last client that lit its fuse */
	struct seat seats[SEATS];
	slub_ref mailboxes[MAILBOXES];
	/* By a hash of the address: offset / 8 << 32 | life, while a client has the object. */
	uint64_t claims[1 << CLAIM_BITS];
	uint64_t counts[SEATS * MAX_THREADS]; /* (maps.c) */
	/* (jobs.c) */
	uint64_t inboxes[SEATS * MAX_THREADS]; /* the id of each thread's, while it takes replies */
	struct job_record job_records[1 << 18];
	/* (post.c) */
	slub_ref notices[NOTICES];
	slub_ref file; /* the root of a persistent group, which all add to */
	uint64_t records[1 << 19];
};

extern struct board *board;

#define board_add(counter, amount) __atomic_add_fetch(&board->counter, amount, __ATOMIC_SEQ_CST)

/* Counts the failure first, since a kill may come before the message is out. */
#define expect(condition, ...) \
	((condition) ? (void)0 : (board_add(failures, 1), fail_msg(__VA_ARGS__)))
#define expect_call(condition) expect(condition, "not true: %s: %s", #condition, slub_last_error())

static inline bool board_is_done(void)
{
	return load_ordered(&board->kills) >= board->kills_wanted || load_ordered(&board->failures);
}

/* Returns whether an allocation failed for lack of memory or of quota. */
static inline bool shortage_note(int error)
{
	if (error == ENOMEM)
		board_add(shortages, 1);
	if (error == EDQUOT)
		board_add(refusals, 1);
	return error == ENOMEM || error == EDQUOT;
}

static inline void nap(int64_t time)
{
	struct timespec pause = clock_timespec(time);

	nanosleep(&pause, NULL);
}

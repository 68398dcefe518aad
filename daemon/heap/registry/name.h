/* Published names.
 *
 * Theory: a name is a record of a ref, and exists for as long as that ref is good. So freeing or
 * taking the object removes the name, without a request to the daemon.
 * Publishing: a client makes one request at a time, and numbers it by raising its count of
 *             withdrawals. It sets NAMING in the word and asks. The daemon adds CLAIMED by CAS,
 *             sees that the count is still the request's, and records the name as pending, first
 *             in the ledger and then in the client's receipt. It commits with a CAS that makes
 *             the word HEAP, clears both flags and flips NAME_PARITY. Then it settles the receipt,
 *             and last the record.
 * Giving up:  a client that fails raises its count again, then clears both flags by CAS. Either
 *             that CAS or the commit wins. A request that arrives late has an old count. One that
 *             the daemon had begun has lost CLAIMED, even if the object has been offered again
 *             since. The CAS may also clear the flags of another client, which then asks again.
 * Outcome:    the word is shared by all who publish the object, so only the receipt says whose
 *             name was made. The client reads the word, then the receipt. If that is pending, the
 *             daemon has committed nothing else since its claim, so the parity of the word
 *             shows whether the commit happened.
 * Crash:      a pending name records the parity before its commit, so the next daemon can tell
 *             from the word whether that happened. It settles the receipt before any request.
 * Has a name: an object with odd parity has one. Before a commit makes the parity even again, the
 *             daemon sets the bit for the word's index in the header's `even_names`. Indexes share
 *             those bits, so a client that finds one set asks the daemon. */
#pragma once

#include "base/failure.h"
#include "daemon/heap/store/types.h"

struct ledger_name;
struct registry;

struct names {
	void *index;  /* a tsearch() tree of the records' names */
	void *by_ref; /* a tsearch() tree of the records, by their refs */
	uint32_t *unused;
	uint32_t unused_count;
	uint32_t collect_at; /* the table's length at which to purge stale names */
	uint32_t misses;     /* of name_lookup_ref(), since the last purge */
	uint32_t newest;     /* the slot that was taken last */
};

int name_publish(struct registry *registry, struct heap_name name, struct heap_offer offer,
		 struct failure *failure);
int name_lookup(struct registry *registry, struct heap_name name, uint64_t *ref,
		struct failure *failure);
/* Returns 0 if the object has a name, or else -ENOENT. */
int name_lookup_ref(struct registry *registry, uint64_t ref, struct failure *failure);
/* Returns the first record with this ref, stale or not, or NULL. */
const struct ledger_name *name_of_ref(const struct registry *registry, uint64_t ref);
/* The same for a listing, but it believes a `word` which says that the object has no name. */
const struct ledger_name *name_of_word(const struct registry *registry, uint64_t ref,
				       uint64_t word);

int names_load(struct registry *registry, struct failure *failure);
void names_restore(struct registry *registry);
void names_deinit(struct names *names);

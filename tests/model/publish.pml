/* One object is published under two names in turn (client/name.c, daemon/heap/name.c). Each call
 * may time out at any step, its request may be served late or twice, and the daemon may be killed.
 */
#define CRASHES 1
#define VICTIMS BIT(1)
#include "heap.pml"
#include "client.pml"
#include "daemon.pml"

hidden byte FAULT_WITHDRAWAL_LEAVES_CLAIM, FAULT_WITHDRAWAL_NOT_COUNTED;
hidden byte FAULT_RECOVERY_IGNORES_PARITY;

#define NAMES 2

/* The ledger's records. */
#define UNUSED 0
#define PENDING 1
#define LIVE 2
byte record[NAMES], record_parity;

/* A request for each name, as 1 + its count of withdrawals. A client that has given up leaves its
 * request behind, and one that waits repeats it to the next daemon. */
#define DONE 1
#define REFUSED 2
byte request[NAMES], reply, withdrawals;
byte awaited; /* 1 + the name whose connection is open */

/* What each call told its program; 0 if it has not returned. */
byte outcome[NAMES];

#define WITHDRAWN_FLAGS (FAULT_WITHDRAWAL_LEAVES_CLAIM -> NAMING : NAMING | CLAIMED)

inline naming_withdraw(name)
{
	atomic {
		if
		:: GENERATION(word[0]) != GENERATION(seen) -> outcome[name] = REFUSED
		:: GENERATION(word[0]) == GENERATION(seen) && word[0] & NAMING ->
			word_store(0, word[0] & ~WITHDRAWN_FLAGS);
			outcome[name] = REFUSED
		:: else ->
			outcome[name] = (!reply && (word[0] ^ seen) & NAME_PARITY -> DONE : REFUSED)
		fi;
		reply = 0; seen = 0
	}
}

inline publish_once(n)
{
	atomic { offer(NAMING); seen = (ok -> word[0] : 0) };
	if
	:: atomic { ok; request[n] = 1 + withdrawals; awaited = 1 + n };
		if
		:: atomic { reply == DONE; outcome[n] = DONE; awaited = 0; reply = 0; seen = 0 }
		:: atomic { reply == REFUSED; awaited = 0 }; naming_withdraw(n)
		:: atomic { awaited = 0; reply = 0 };
			withdrawals = withdrawals + !FAULT_WITHDRAWAL_NOT_COUNTED;
			naming_withdraw(n)
		fi
	:: else
	fi
}

THREAD(publisher, 1)
	atomic { alloc_direct() };
	publish_once(0);
	publish_once(1)
THREAD_END

THREAD(taker, 2)
	if
	:: take()
	:: skip
	fi
THREAD_END

/* The event loop's own variables. */
byte serving, its_withdrawals;
short claimed;

inline loop_forget()
{
	serving = 0; its_withdrawals = 0; claimed = 0
}

inline answer(result)
{
	reply = (awaited == 1 + serving -> result : reply);
	request[serving] = 0;
	loop_forget()
}

inline name_commit()
{
	owner[0] = DAEMON;
	word_store(0, PASS(claimed, MAKE(HEAP, 0)) | (~claimed & NAME_PARITY))
}

inline name_add()
{
	atomic {
		if
		:: REF_IS_GOOD(word[0]) && word[0] & NAMING ->
			claimed = word[0] | CLAIMED;
			word_store(0, claimed)
		:: else
		fi
	};
	if
	:: claimed && withdrawals == its_withdrawals ->
		atomic { record[serving] = PENDING; record_parity = claimed & NAME_PARITY };
		if
		:: atomic { word[0] == claimed; name_commit() };
			record[serving] = LIVE;
			atomic { answer(DONE) }
		:: word[0] != claimed ->
			record[serving] = UNUSED;
			atomic { answer(REFUSED) }
		fi
	:: else -> atomic { answer(REFUSED) }
	fi
}

inline heap_publish()
{
	atomic {
		if
		:: request[0] -> serving = 0
		:: request[1] -> serving = 1
		fi;
		its_withdrawals = request[serving] - 1
	};
	if
	:: atomic {
		record[serving] && REF_IS_GOOD(word[0]);
		answer((word[0] & NAMING -> REFUSED : DONE))
	}
	:: atomic {
		record[serving] && !REF_IS_GOOD(word[0]);
		record[serving] = UNUSED;
		answer(REFUSED)
	}
	:: !record[serving] -> name_add()
	fi
}

#define REQUESTS :: heap_publish()

#define WAS_COMMITTED                                            \
	(FAULT_RECOVERY_IGNORES_PARITY -> KIND(word[0]) == HEAP : \
					  (word[0] & NAME_PARITY) != record_parity)

inline names_restore()
{
	atomic {
		record[0] = (record[0] == PENDING -> (WAS_COMMITTED -> LIVE : UNUSED) : record[0]);
		record[1] = (record[1] == PENDING -> (WAS_COMMITTED -> LIVE : UNUSED) : record[1])
	}
}

/* While the ref is good, a name exists just if its call succeeded, and the heap owns the object
 * just if it has a name. */
#define IS_AS_TOLD(name) (!outcome[name] || (record[name] == LIVE) == (outcome[name] == DONE))

inline names_check()
{
	require(both_or_neither, ref_state != REF_GOOD || (IS_AS_TOLD(0) && IS_AS_TOLD(1)));
	require(both_or_neither, ref_state != REF_GOOD ||
		(KIND(word[0]) == HEAP) == (record[0] == LIVE || record[1] == LIVE))
}

#include "world.pml"

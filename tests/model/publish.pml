/* One object is published by three calls (client/alloc/name.c, daemon/heap/registry/name.c). Client 1 asks for two
 * names in turn, and client 2 races with it for the second name, or takes the object. Each call may
 * time out at any step, its request may be served late or twice, and the daemon may be killed. */
#define CRASHES 1
#define VICTIMS BIT(1)
#include "heap.pml"
#include "client.pml"
#include "daemon.pml"

hidden byte FAULT_WITHDRAWAL_LEAVES_CLAIM, FAULT_WITHDRAWAL_NOT_COUNTED;
hidden byte FAULT_RECOVERY_IGNORES_PARITY;
hidden byte FAULT_OUTCOME_FROM_WORD, FAULT_REPEAT_IGNORES_RECEIPT, FAULT_RECOVERY_SKIPS_RECEIPT;

#define NAMES 2
#define CALLS 3
#define NAME_OF(call) ((call) > 0)
#define CALLER_OF(call) ((call) / 2)

/* The ledger's records. */
#define UNUSED 0
#define PENDING 1
#define LIVE 2
byte record[NAMES], record_parity;

/* Each call's request, as its number. A client that has given up leaves its request behind, and
 * one that waits repeats it to the next daemon. */
#define DONE 1
#define REFUSED 2
byte request[CALLS], reply[2], withdrawals[2];
byte awaited[2]; /* 1 + the call whose connection is open */

/* A receipt is parity:1 | number:5 | state:2. */
#define MADE 2
#define RECEIPT(number, state) ((number) << 2 | (state))
byte receipt[2];

/* What each call told its program, 0 if it has not returned; and a bit for each one's commit. */
byte outcome[CALLS], committed;

#define WITHDRAWN_FLAGS (FAULT_WITHDRAWAL_LEAVES_CLAIM -> NAMING : NAMING | CLAIMED)
#define IS_MADE(call)                                                                \
	(FAULT_OUTCOME_FROM_WORD -> (last ^ seen) & NAME_PARITY :                    \
	 receipt[CALLER_OF(call)] == RECEIPT(serial, MADE) ||                        \
		 (GENERATION(last) == GENERATION(seen) &&                            \
		  receipt[CALLER_OF(call)] == (RECEIPT(serial, PENDING) | (~last & NAME_PARITY))))

inline call_end(which)
{
	awaited[CALLER_OF(which)] = 0; reply[CALLER_OF(which)] = 0;
	seen = 0; last = 0; serial = 0
}

inline publish_settle(call)
{
	atomic {
		awaited[CALLER_OF(call)] = 0; reply[CALLER_OF(call)] = 0;
		withdrawals[CALLER_OF(call)] =
			withdrawals[CALLER_OF(call)] + !FAULT_WITHDRAWAL_NOT_COUNTED
	};
	atomic {
		last = word[0];
		if
		:: GENERATION(last) == GENERATION(seen) && last & NAMING ->
			word_store(0, last & ~WITHDRAWN_FLAGS)
		:: else
		fi;
		last = last & ~(NAME_PARITY - 1)
	};
	atomic { outcome[call] = (IS_MADE(call) -> DONE : REFUSED); call_end(call) }
}

/* Only the caller writes its count, and no request has the new number yet, so raising it is part of
 * the offer here. A refusal and a timeout take the same steps. */
inline publish_once(n)
{
	atomic {
		offer(NAMING);
		if
		:: ok ->
			seen = word[0] & ~(NAME_PARITY - 1);
			withdrawals[CALLER_OF(n)]++;
			serial = withdrawals[CALLER_OF(n)];
			request[n] = serial;
			awaited[CALLER_OF(n)] = 1 + n
		:: else
		fi
	};
	if
	:: atomic { ok && reply[CALLER_OF(n)] == DONE; outcome[n] = DONE; call_end(n) }
	:: ok -> publish_settle(n)
	:: !ok
	fi
}

THREAD(publisher, 1)
	short last; byte serial;
	atomic { alloc_direct() };
	publish_once(0);
	publish_once(1)
THREAD_END

THREAD(rival, 2)
	short last; byte serial;
	if
	:: take()
	:: publish_once(2)
	fi
THREAD_END

/* The event loop's own variables. */
byte serving, its_withdrawals;
short claimed;

inline loop_forget()
{
	serving = 0; its_withdrawals = 0; claimed = 0
}

#define ITS_RECORD record[NAME_OF(serving)]
#define ITS_RECEIPT receipt[CALLER_OF(serving)]

inline answer(result)
{
	reply[CALLER_OF(serving)] =
		(awaited[CALLER_OF(serving)] == 1 + serving -> result : reply[CALLER_OF(serving)]);
	request[serving] = 0;
	loop_forget()
}

inline name_commit()
{
	owner[0] = DAEMON;
	committed = committed | BIT(serving);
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
	:: claimed && withdrawals[CALLER_OF(serving)] == its_withdrawals ->
		atomic { ITS_RECORD = PENDING; record_parity = claimed & NAME_PARITY };
		ITS_RECEIPT = RECEIPT(its_withdrawals, PENDING) | record_parity;
		if
		:: atomic { word[0] == claimed; name_commit() };
			ITS_RECEIPT = RECEIPT(its_withdrawals, MADE);
			atomic { ITS_RECORD = LIVE; record_parity = 0 };
			atomic { answer(DONE) }
		:: word[0] != claimed ->
			ITS_RECEIPT = 0;
			atomic { ITS_RECORD = UNUSED; record_parity = 0; answer(REFUSED) }
		fi
	:: else -> atomic { answer(REFUSED) }
	fi
}

#define IS_REPEATED              \
	(!(word[0] & NAMING) && \
	 (FAULT_REPEAT_IGNORES_RECEIPT || ITS_RECEIPT == RECEIPT(its_withdrawals, MADE)))

inline heap_publish()
{
	atomic {
		if
		:: request[0] -> serving = 0
		:: request[1] -> serving = 1
		:: request[2] -> serving = 2
		fi;
		its_withdrawals = request[serving]
	};
	if
	:: atomic { ITS_RECORD && REF_IS_GOOD(word[0]); answer((IS_REPEATED -> DONE : REFUSED)) }
	:: atomic { ITS_RECORD && !REF_IS_GOOD(word[0]); ITS_RECORD = UNUSED; answer(REFUSED) }
	:: !ITS_RECORD -> name_add()
	fi
}

#define REQUESTS :: heap_publish()

#define WAS_COMMITTED                                            \
	(FAULT_RECOVERY_IGNORES_PARITY -> KIND(word[0]) == HEAP : \
	 REF_IS_GOOD(word[0]) && (word[0] & NAME_PARITY) != record_parity)
#define SETTLED(r)                                            \
	((r) & PENDING && !FAULT_RECOVERY_SKIPS_RECEIPT ->     \
		 (WAS_COMMITTED -> (r) & ~(NAME_PARITY | PENDING) | MADE : 0) : (r))

inline names_restore()
{
	atomic { receipt[0] = SETTLED(receipt[0]); receipt[1] = SETTLED(receipt[1]) };
	atomic {
		record[0] = (record[0] == PENDING -> (WAS_COMMITTED -> LIVE : UNUSED) : record[0]);
		record[1] = (record[1] == PENDING -> (WAS_COMMITTED -> LIVE : UNUSED) : record[1]);
		record_parity = 0
	}
}

/* While the ref is good, a name exists just if a call for it succeeded, the heap owns the object
 * just if it has a name, and a call has succeeded just if the commit was its own. */
#define IS_AS_TOLD(call) (!outcome[call] || (outcome[call] == DONE) == (committed >> (call) & 1))

inline names_check()
{
	require(both_or_neither, ref_state != REF_GOOD ||
		((record[0] == LIVE) == (committed & 1) && (record[1] == LIVE) == (committed > 1)));
	require(both_or_neither, ref_state != REF_GOOD ||
		(KIND(word[0]) == HEAP) == (record[0] == LIVE || record[1] == LIVE));
	require(both_or_neither,
		ref_state != REF_GOOD || (IS_AS_TOLD(0) && IS_AS_TOLD(1) && IS_AS_TOLD(2)))
}

#include "world.pml"

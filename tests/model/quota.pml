/* One process's account and one stock (client/alloc/quota.c), with objects of one byte. A thread
 * allocates, frees and allocates again, a second allocates by the slow path, and another process
 * gives or takes an object, and may die between that and its count.
 *
 * The rules are those of heap.pml. A change of hands and its count are two steps, and a recount
 * cannot tell one that is half done from one that a death has cut short. If it meets one as it reads
 * the account, it may leave the account too low. */
#define require(property, condition) assert(property || (condition))

#define QUOTA 2
#define STOCK_LIMIT 2
#define BATCH 1

bool is_ours[3]; /* the word of each thread's object, and of the other process's */
byte charged, released, taken, given, admitted;

/* Only the properties read these. */
byte demand;	/* objects that the process has, or that a call is allocating or freeing */
byte peak[2];	/* the highest demand during each thread's call */
byte half_done; /* changes that the words and the account do not agree on yet */
bool may_be_low, other_died;

hidden byte never_refused_below, stays_exact, recount_heals;
hidden byte FAULT_RELEASES_READ_FIRST, FAULT_ADMITTED_READ_LAST, FAULT_REFILL_CHARGES_FIRST;
hidden byte FAULT_FLUSH_TAKES_FIRST, FAULT_SETTLE_CHARGES_FIRST, FAULT_STOCK_COUNTS_AS_USED;
hidden byte FAULT_WALK_IS_TRUSTED, FAULT_SURPLUS_STAYS, FAULT_FAILED_FLUSH_FORGETS;
hidden byte FAULT_RECOUNT_RAISES;

#define USAGE (charged + taken - given - released)
#define OWNED (is_ours[0] + is_ours[1] + is_ours[2])
#define AT_LEAST(a, b) ((a) > (b) -> (a) : (b))

inline demand_raise()
{
	demand++;
	peak[0] = (peak[0] -> AT_LEAST(peak[0], demand) : 0);
	peak[1] = (peak[1] -> AT_LEAST(peak[1], demand) : 0)
}

/* A sequence on the stock may also fail because it was aborted. */
inline stock_take()
{
	if
	:: given > taken -> taken++; ok = true
	:: ok = false
	fi
}

inline stock_give()
{
	if
	:: given - taken < STOCK_LIMIT -> given++; ok = true
	:: ok = false
	fi
}

/* Whether there is plainly room decides only between this and the slow path. */
inline stock_refill()
{
	atomic { half_done++; charged = charged + FAULT_REFILL_CHARGES_FIRST * (1 + BATCH) };
	atomic { stock_give() };
	charged = charged + (FAULT_REFILL_CHARGES_FIRST -> ok - BATCH : 1 + ok)
}

inline quota_release()
{
	atomic { stock_give(); half_done = half_done - ok };
	if
	:: ok
	:: !ok && !FAULT_FLUSH_TAKES_FIRST ->
		released = released + 1 + BATCH;
		atomic { stock_take() };
		atomic { charged = charged + (!ok && !FAULT_FAILED_FLUSH_FORGETS); half_done-- }
	:: !ok && FAULT_FLUSH_TAKES_FIRST ->
		atomic { stock_take() };
		atomic { released = released + 1 + ok; half_done-- }
	fi
}

/* Each sum is read in two parts, which gives a value that the sum had in between. */
inline turnover_read(charges, releases)
{
	atomic { charges = charged + taken; may_be_low = may_be_low || half_done };
	atomic { releases = given + released; may_be_low = may_be_low || half_done }
}

inline recount()
{
	turnover_read(charged_before, released_before);
	bytes = is_ours[0];
	bytes = bytes + is_ours[1];
	bytes = bytes + is_ours[2];
	turnover_read(charged_now, released_now);
	atomic { /* account_correct() */
		if
		:: FAULT_WALK_IS_TRUSTED -> charged_before = charged_now; released_before = released_now
		:: else
		fi;
		charged = charged +
			  AT_LEAST(bytes - (charged_now - released_before), 0) * FAULT_RECOUNT_RAISES;
		released = released +
			   AT_LEAST(charged_before - released_now - bytes, 0) * !FAULT_SURPLUS_STAYS;
		charged_before = 0; released_before = 0; charged_now = 0; released_now = 0; bytes = 0
	}
}

inline try_admit()
{
	do
	:: released_now = (FAULT_RELEASES_READ_FIRST -> given + released : 0);
		charged_now = charged + (FAULT_STOCK_COUNTS_AS_USED -> given : taken);
		atomic {
			seen = admitted;
			released_now = (FAULT_ADMITTED_READ_LAST -> given + released : released_now)
		};
		atomic {
			if
			:: FAULT_ADMITTED_READ_LAST -> seen = admitted
			:: FAULT_RELEASES_READ_FIRST
			:: else -> released_now = given + released
			fi;
			ok = AT_LEAST(charged_now - released_now, 0) + seen + 1 <= QUOTA;
			charged_now = 0; released_now = 0
		};
		atomic {
			if
			:: ok && admitted != seen -> seen = 0
			:: else -> admitted = admitted + ok; seen = 0; break
			fi
		}
	od
}

/* The second try, after a recount, can only turn a refusal into a success. */
inline search_within_quota()
{
	try_admit();
	if
	:: ok ->
		atomic { is_ours[_pid] = true; half_done++; peak[_pid] = 0 };
		atomic {
			admitted = admitted - !FAULT_SETTLE_CHARGES_FIRST;
			charged = charged + FAULT_SETTLE_CHARGES_FIRST
		};
		atomic {
			admitted = admitted - FAULT_SETTLE_CHARGES_FIRST;
			charged = charged + !FAULT_SETTLE_CHARGES_FIRST;
			half_done--
		}
	:: atomic {
		!ok;
		require(never_refused_below, peak[_pid] > QUOTA || other_died);
		peak[_pid] = 0; demand--
	}
	fi
}

inline alloc_slow()
{
	atomic { peak[_pid] = 1; demand_raise() };
	search_within_quota()
}

inline pop_counted()
{
	atomic { demand_raise(); stock_take(); half_done = half_done + ok };
	if
	:: ok
	:: else -> stock_refill()
	fi;
	atomic { is_ours[_pid] = true; half_done-- }
}

/* The fast path gives the object up first, and object_release() counts first. */
inline free()
{
	if
	:: atomic { is_ours[_pid] = false; half_done++ }; quota_release()
	:: half_done = half_done + 2; quota_release(); atomic { is_ours[_pid] = false; half_done-- }
	fi;
	demand--
}

#define THREAD_VARIABLES \
	byte charged_before, released_before, charged_now, released_now, bytes, seen; bool ok

active proctype first()
{
	THREAD_VARIABLES;

	if
	:: pop_counted()
	:: alloc_slow()
	fi;
	if
	:: is_ours[_pid] -> free(); alloc_slow()
	:: else
	fi
}

active proctype second()
{
	THREAD_VARIABLES;

	if
	:: alloc_slow()
	:: recount()
	fi;
	atomic {
		timeout;
		require(stays_exact, (USAGE >= OWNED || may_be_low) && (USAGE <= OWNED || other_died))
	};
	atomic { recount(); require(recount_heals, USAGE <= OWNED) }
}

/* It charges before it gives, and releases after it takes. */
active proctype other_process()
{
	if
	:: atomic { demand_raise(); charged++; half_done++ };
		if
		:: atomic { is_ours[2] = true; half_done-- };
			atomic { is_ours[2] = false; half_done++ };
			if
			:: atomic { released++; half_done--; demand-- }
			:: other_died = true
			fi
		:: other_died = true
		fi
	:: true
	fi
}

/* What a thread of client `me` does: client/alloc/ref.c and free.c, and client/channel/.
 * The object that it owns or reads is `index`. Only object 0 is ever held or broadcast. */
#include "ring.pml"

hidden byte FAULT_RELEASE_FREES_NOTHING, FAULT_FREE_IGNORES_HELD, FAULT_TAKE_DROPS_HELD;
hidden byte FAULT_HOLD_LOOKS_ONCE, FAULT_ONE_TOO_MANY, FAULT_PERSISTENT_IS_NOT_CLAIMED;
hidden byte FAULT_LAST_COUNT_KEEPS_GENERATION;
hidden byte FAULT_COUNT_KEEPS_SUSPECT, FAULT_SHARE_LOOKS_ONCE, FAULT_LOSER_KEEPS_SHARE;
hidden byte FAULT_GIVE_TAKES_QUEUED, FAULT_LEND_IS_NOT_NOTED, FAULT_DROP_IS_NOT_NOTED;
hidden byte FAULT_NOTE_AFTER_BEGIN, FAULT_LOSER_NOTES, FAULT_RETRY_KEEPS_NOTE;

/* Only the reclaim reads a note, so one of a lent object is part of the step that follows it. */
#ifdef NOTES
#define footprint_note_lent(noted) noted_lent = noted_lent | (noted) << me
#else
#define footprint_note_lent(noted) skip
#endif

inline alloc(number)
{
	index = number;
	require(one_owner, KIND(word[index]) == FREE && !owner[index]);
	owner[index] = me;
	word_store(index, PASS(word[index], MAKE(CLIENT, me)))
}

inline offer()
{
	word_store(index, PASS(word[index], MAKE(OFFERED, me)));
	known_ref = REF(index, word[index])
}

inline lent_settle()
{
	if
	:: atomic { HOLDER(word[0]) == MAKE(LENT, 0); seen = word[0] };
		tables_search();
		atomic {
			if
			:: !table && word[0] == seen -> word_store(0, RESET(seen))
			:: else
			fi;
			table = 0; seen = 0
		}
	:: else
	fi
}

inline hold_drop()
{
	atomic {
		footprint_note_lent(!FAULT_DROP_IS_NOT_NOTED);
		readers = readers & ~BIT(me);
		entries[me]--
	};
	if
	:: FAULT_RELEASE_FREES_NOTHING
	:: else -> lent_settle()
	fi
}

/* The CAS of free_shared() or object_lend(), or the store that frees a private object. */
inline word_free()
{
	owner[index] = 0;
	result = (word[index] & HELD && !FAULT_FREE_IGNORES_HELD -> UNSETTLED : OK);
	footprint_note_lent(result == UNSETTLED && !FAULT_LEND_IS_NOT_NOTED);
	word_store(index, (result == OK -> RESET(word[index]) : LEND(word[index])));
	index = 0
}

inline free_finish()
{
	if
	:: result == UNSETTLED -> lent_settle()
	:: else
	fi
}

/* Nothing happens if another has used the object's ref. */
inline free()
{
	atomic {
		if
		:: IS_FOR(word[index], me) -> word_free()
		:: else -> result = OK; index = 0
		fi
	}
#if HOLDERS
	; free_finish()
#endif
}

inline message_withdraw()
{
	index = INDEX(known_ref);
	undelivered = undelivered & ~EACH_SLOT(|, CARRIES, known_ref)
}

inline free_ref()
{
	atomic {
		known_ref;
		if
		:: IS_GOOD(known_ref) -> message_withdraw(); word_free()
		:: else -> result = OK
		fi
	}
#if HOLDERS
	; free_finish()
#endif
}

inline object_take()
{
	owner[index] = me;
	word_store(index, RENEW(word[index] & ~(FAULT_TAKE_DROPS_HELD * HELD), MAKE(CLIENT, me)));
	result = OK
}

inline take()
{
	atomic {
		known_ref;
		if
		:: IS_GOOD(known_ref) -> message_withdraw(); object_take()
		:: else -> result = STALE
		fi
	}
}

/* slub_give_ref(), to the caller. */
inline give_ref()
{
	atomic {
		known_ref;
		if
		:: IS_GOOD(known_ref) &&
		   (IS_ONE_OF(word[0], BIT(OFFERED) | BIT(HEAP)) || FAULT_GIVE_TAKES_QUEUED) ->
			owner[0] = me;
			word_store(0, PASS(word[0], MAKE(OFFERED, me)))
		:: else
		fi
	}
}

/* slub_hold(), and slub_release() if that succeeds. */
inline hold_and_release()
{
	known_ref && IS_GOOD(known_ref);
	atomic { entries[me]++ };
	atomic {
		if
		:: IS_GOOD(known_ref) || (FAULT_HOLD_LOOKS_ONCE && KIND(word[0]) == FREE) ->
			readers = readers | BIT(me);
			word_store(0, word[0] | HELD)
		:: else
		fi
	};
	hold_drop()
}

#define HAS_ROOM_AT(channel, at) ((at) - head[channel] < CAPACITY + FAULT_ONE_TOO_MANY)

inline channel_find_room(channel)
{
	do
	::
#ifdef DESTROYS
		atomic {
			if
			:: destroyed & BIT(channel) -> result = ENDED; break
			:: else
			fi
		};
#endif
		ring_back(channel);
		atomic {
			if
			:: result == ENDED || HAS_ROOM_AT(channel, vacancy) -> break
			:: else -> vacancy_forget()
			fi
		};
		/* channel_skip_stale() */
		ring_front(channel);
		atomic {
			if
			:: result != OK || IS_QUEUED(ref) ->
				result = AGAIN; position = 0; ref = 0; break
			:: else
			fi
		};
		ring_pass(channel)
	od
}

#define SENDING(w) MAKE((KIND(w) == HEAP -> SENT_PERSISTENT : SENT), me)

inline send_undo()
{
	if
	:: GENERATION(word[index]) != GENERATION(mine) -> result = STALE
	:: GENERATION(word[index]) == GENERATION(mine) && KIND(mine) == CLIENT ->
		word_store(index, RENEW(word[index], HOLDER(mine)))
	:: else -> word_store(index, PASS(word[index], HOLDER(mine)))
	fi;
	mine = 0
}

#ifdef NOTES
inline send_note(channel, wanted)
{
	if
	:: me == 1 && wanted ->
		note_is_missed = note_is_missed ||
				 (noted_ref && INDEX(noted_ref) != index && IS_GOOD(noted_ref));
		noted_ref = REF(index, mine);
		noted_slot = SLOT(channel, vacancy)
	:: else
	fi
}
#endif

inline send_now(channel)
{
#ifdef NOTES
	atomic {
		if
		:: IS_FOR(word[index], me) -> mine = word[index]
		:: else -> result = STALE; goto done
		fi
	};
#endif
	channel_find_room(channel);
#ifdef NOTES
	atomic {
		send_note(channel, result == OK && !FAULT_NOTE_AFTER_BEGIN &&
				   (KIND(mine) == CLIENT || FAULT_LOSER_NOTES))
	};
#endif
	atomic {
		if
		:: result == OK && IS_FOR(word[index], me) ->
			mine = word[index];
#ifdef NOTES
			awaits_note = KIND(mine) != CLIENT;
#endif
			if
			:: KIND(mine) == HEAP && FAULT_PERSISTENT_IS_NOT_CLAIMED
			:: else -> word_store(index, PASS(mine, SENDING(mine)))
			fi
		:: else -> result = (result == OK -> STALE : result); vacancy_forget(); goto done
		fi
	};
	do
	::
#ifdef NOTES
		atomic {
			send_note(channel, !(FAULT_RETRY_KEEPS_NOTE && noted_ref == REF(index, mine)));
			awaits_note = false
		};
#endif
		atomic {
			if
			:: SWAP_WINS(channel) ->
				ref = REF(index, mine);
				slot_swap(channel, ref);
				owner[index] = (IS_CURRENT(ref) -> 0 : owner[index]);
				mine = 0; index = 0; ref = 0;
				break
			:: else -> vacancy_forget()
			fi
		};
		channel_find_room(channel);
		if
		:: atomic { result != OK; send_undo(); goto done }
		:: else
		fi
	od;
	atomic { ring_move_tail(channel) };
done:
}

inline shutdown(channel)
{
	do
	:: ring_back(channel);
		atomic {
			if
			:: result == ENDED -> break
			:: result != ENDED && SWAP_WINS(channel) ->
				slot_swap(channel, 0); vacancy = 0; break
			:: else -> vacancy_forget()
			fi
		}
	od
}

#define COUNT(w, change) ((FAULT_COUNT_KEEPS_SUSPECT -> w : (w) & ~UNCONFIRMED) + (change))

inline share_count_down()
{
	if
	:: IS_CURRENT(counted) && KIND(word[0]) == LENT ->
		if
		:: ID(word[0]) > 1 || FAULT_LAST_COUNT_KEEPS_GENERATION ->
			word_store(0, COUNT(word[0], -1))
		:: else -> word_store(0, LEND(word[0]))
		fi
	:: else
	fi;
	counted = 0
}

inline share_send_now(channel)
{
	channel_find_room(channel);
	atomic {
		if
		:: result == OK ->
			word_store(0, COUNT(word[0], 1));
			counted = REF(0, word[0])
		:: else -> goto done
		fi
	};
	do
	:: atomic {
		if
		:: SWAP_WINS(channel) ->
			require(message_is_kept, IS_QUEUED(counted));
			slot_swap(channel, counted);
			counted = 0;
			break
		:: else -> vacancy_forget()
		fi
	};
		channel_find_room(channel);
		if
		:: atomic { result != OK; share_count_down(); goto done }
		:: else
		fi
	od;
	atomic { ring_move_tail(channel) };
done:
}

/* The word is the caller's alone, so the entry and the CAS are one step. The search that follows
 * finds the caller's own entry. */
inline share_begin()
{
	entries[me]++;
	owner[0] = 0;
	readers = readers | BIT(me);
	word_store(0, LEND(word[0]))
}

inline message_deliver(channel)
{
	require(no_duplicate, position == head[channel]);
	require(no_duplicate, undelivered & BIT(SLOT(channel, position)));
	undelivered = undelivered & ~BIT(SLOT(channel, position))
}

inline share_receive(channel)
{
	entries[me]++;
	counted = (IS_QUEUED(ref) || FAULT_SHARE_LOOKS_ONCE -> ref : 0);
	atomic {
		if
		:: counted && (head[channel] == position || FAULT_LOSER_KEEPS_SHARE) ->
			message_deliver(channel);
			readers = readers | BIT(me);
			require(reader_keeps_object, KIND(word[0]) == LENT)
		:: else -> counted = 0
		fi;
		head_move(channel)
	};
	if
	:: atomic { counted; share_count_down(); result = OK }
	:: else -> hold_drop(); result = STALE
	fi
}

/* The load of the word and the CAS of object_take() are one step. */
inline ring_receive(channel)
{
	do
	:: ring_front(channel);
		if
		:: result != OK -> break
		:: atomic {
			result == OK && IS_GOOD(ref);
			index = INDEX(ref);
			message_deliver(channel);
			ref = 0;
			object_take()
		};
			ring_pass(channel);
			break
		:: atomic { result == OK && !IS_QUEUED(ref); ref = 0 }; ring_pass(channel)
#ifdef BROADCASTS
		:: result == OK && !IS_GOOD(ref) && IS_QUEUED(ref) ->
			share_receive(channel);
			if
			:: result == OK -> break
			:: else
			fi
#endif
		fi
	od
}

inline receive_next(channel)
{
#ifdef DESTROYS
	atomic {
		if
		:: destroyed & BIT(channel) -> result = ENDED; goto done
		:: else
		fi
	};
#endif
	ring_receive(channel);
done:
}

inline read_broadcast(channel)
{
	receive_next(channel);
	if
	:: result == OK -> hold_drop()
	:: else
	fi
}

/* The daemon's part of slub_channel_destroy(). */
inline channel_destroy(channel)
{
	atomic { destroyed = destroyed | BIT(channel); collect_wanted = true }
}

inline channel_drain(channel)
{
	do
	:: ring_receive(channel);
		if
		:: result != OK -> break
		:: result == OK && readers & BIT(me) -> hold_drop()
		:: else -> free()
		fi
	od
}

inline thread_forget()
{
#ifdef NOTES
	note_is_missed = note_is_missed || awaits_note;
#endif
	result = 0; index = 0; position = 0; ref = 0; counted = 0; table = 0;
	seen = 0; mine = 0; awaits_note = false;
	vacancy_forget()
}

/* A thread's program goes between these two, and may be killed after any step. Nothing else runs
 * until it has dropped its variables. Client 1 may have a second thread, with a bit of its own. */
#define SECOND_THREAD 6
byte running = CLIENTS;
#define CLIENT_IS_DYING (dead & running)
#define THREAD(name, client) THREAD_OF(name, client, client)
#define THREAD_OF(name, client, number)                                          \
	active proctype name() provided (!CLIENT_IS_DYING || dead & BIT(client)) \
	{                                                                        \
		byte me = client, thread = number;                               \
		byte result, index, position, ref, vacancy, seen_lap, seen_ref;  \
		byte counted, table;                                             \
		short seen, mine;                                                \
		bool awaits_note;                                                \
		{
#define THREAD_END                                                            \
		} unless { dead & BIT(me) };                                  \
		atomic { thread_forget(); running = running & ~BIT(thread) }; \
end:		false                                                         \
	}

/* What a thread of client `me` does: shm/cpu-list.c, shm/slab.c and client/. A call leaves its
 * outcome in `ok`, and the thread's object in `index` and `place`. Private variables go back to 0
 * after their last use, which keeps the states few. */

hidden byte FAULT_HINT_IGNORES_CPU, FAULT_FLUSH_FORGETS_MARK, FAULT_UNMARK_AFTER_LOOKING;
hidden byte FAULT_FREEZE_IS_A_STORE, FAULT_NO_SECOND_LOOK, FAULT_MARK_BEFORE_FREE;
hidden byte FAULT_FREE_TRUSTS_PAGE_MAP, FAULT_GIVE_LOOKS_ONCE, FAULT_TAKE_IS_A_STORE;
hidden byte FAULT_TAKE_KEEPS_GENERATION, FAULT_PEEK_LOOKS_ONCE;
hidden byte FAULT_BATCH_CHECKS_ONCE, FAULT_BATCH_OUTLIVES_ABORT;

#define THREAD_VARIABLES \
	bool ok; byte index, place, cpu, hint, height, found, at; short seen, mine

inline thread_forget()
{
	ok = 0; index = 0; place = 0; cpu = 0; hint = 0; height = 0; found = 0; at = 0; seen = 0
}

inline object_gain()
{
	require(one_owner, !owner[index]);
	require(right_address, place == ledger_place);
	require(right_cache, ledger_cache == OUR_CACHE);
	owner[index] = me;
	ok = true
}

#define IS_THIS_CPUS(w) (KIND(w) == CPU && (ID(w) == cpu || FAULT_HINT_IGNORES_CPU))
#define HINT_IS_GOOD(h, w) (IS_THIS_CPUS(w) && GENERATION(w) == HINT_GENERATION(h))

inline hint_drop()
{
	sequence_begin();
	TOP_HINT(cpu) = 0;
	top[cpu]--
}

inline hint_add(new_hint)
{
	sequence_begin();
	top[cpu]++;
	TOP_HINT(cpu) = new_hint
}

/* The fast paths store only the holder's half of the word. */
inline rseq_pop()
{
	atomic {
		migrate();
		if
		:: top[cpu] && HINT_IS_GOOD(TOP_HINT(cpu), word[HINT_INDEX(TOP_HINT(cpu))]) ->
			hint = TOP_HINT(cpu);
			hint_drop()
		:: cpu = 0
		fi
	};
	if
	:: atomic {
		hint && MAY_COMMIT;
		index = HINT_INDEX(hint);
		place = HINT_PLACE(hint);
		object_gain();
		word_store(index, PASS(word[index], MAKE(CLIENT, me)));
		hint = 0;
		sequence_end()
	}
	:: atomic { hint = 0; sequence_end() }
	fi
}

#define BATCH_HINT hints[cpu * LIST_ROOM + height - 1]

/* Each word is a commit of its own, and `top` follows at the end, unless an abort comes first. The
 * thread keeps the last object. rseq_push_batch() has the steps of several calls of list_push(). */
inline rseq_pop_batch()
{
	atomic { migrate(); sequence_begin(); height = top[cpu] };
	do
	:: atomic {
		MAY_COMMIT && height && (HINT_IS_GOOD(BATCH_HINT, word[HINT_INDEX(BATCH_HINT)]) ||
					 (ok && FAULT_BATCH_CHECKS_ONCE));
		hint = BATCH_HINT
	};
		atomic {
			if
			:: MAY_COMMIT || (ok && FAULT_BATCH_OUTLIVES_ABORT) ->
				index = HINT_INDEX(hint);
				place = HINT_PLACE(hint);
				object_gain();
				word_store(index, PASS(word[index], MAKE(CLIENT, me)));
				height--
			:: else
			fi;
			hint = 0
		}
	:: atomic {
		MAY_COMMIT;
		do
		:: top[cpu] > height -> hint_drop()
		:: else -> break
		od;
		height = 0;
		sequence_end()
	};
		break
	:: atomic { height = 0; sequence_end() }; break
	od
}

/* Gives an object to the thread, or with `flush` to its slab. It may give up at any turn, as it
 * does on an empty list or after too many aborts. */
inline list_pop(flush)
{
	do
	:: atomic {
		!ok && (top[0] || top[CPUS - 1]);
		if
		:: top[0] -> cpu = 0
		:: CPUS > 1 && top[CPUS - 1] -> cpu = CPUS - 1
		fi;
		height = top[cpu];
		hint = TOP_HINT(cpu);
		seen = word[HINT_INDEX(hint)]
	};
		atomic {
			if
			:: top[cpu] != height || TOP_HINT(cpu) != hint -> hint = 0; seen = 0
			:: else ->
				if
				:: !HINT_IS_GOOD(hint, seen) -> hint_drop(); hint = 0; seen = 0
				:: else ->
					if
					:: word[HINT_INDEX(hint)] == seen -> hint_drop()
					:: else -> hint = 0; seen = 0
					fi
				fi
			fi;
			height = 0
		};
		if
		:: atomic {
			hint && MAY_COMMIT;
			if
			:: flush ->
				word_store(HINT_INDEX(hint), PASS(seen, MAKE(FREE, 0)));
				ok = true
			:: else ->
				index = HINT_INDEX(hint);
				place = HINT_PLACE(hint);
				object_gain();
				word_store(index, PASS(seen, MAKE(CLIENT, me)))
			fi;
			hint = 0; seen = 0;
			sequence_end()
		}
		:: atomic { hint = 0; seen = 0; sequence_end() }
		fi
	:: break
	od
}

/* One try. `from` is the word as the caller knows it. */
inline list_push(number, from)
{
	atomic {
		migrate();
		if
		:: top[cpu] < LIST_ROOM && word[number] == from ->
			hint_add(HINT(number, from, place));
			hint = 1
		:: cpu = 0
		fi
	};
	if
	:: atomic {
		hint && MAY_COMMIT;
		word_store(number, PASS(from, MAKE(CPU, cpu)));
		ok = true; hint = 0;
		sequence_end()
	}
	:: atomic { ok = false; hint = 0; sequence_end() }
	fi
}

inline cpu_list_flush()
{
	list_pop(true);
	atomic {
		marked = marked || (ok && !FAULT_FLUSH_FORGETS_MARK);
		ok = false
	}
}

inline slab_claim(number)
{
	index = number;
	place = slab_place;
	object_gain();
	word_store(index, PASS(word[index], MAKE(CLIENT, me)))
}

/* `found` has a bit for each FREE word, and after the claim says whether one is left. With a batch
 * of 1 this is the direct path. */
inline slab_take_frozen(batch)
{
	if
	:: atomic {
		batch == 1 && cursor + 1 < OBJECTS && KIND(word[cursor]) == FREE;
		slab_claim(cursor);
		cursor++
	}
	:: !(batch == 1 && cursor + 1 < OBJECTS && KIND(word[cursor]) == FREE) ->
		marked = marked && FAULT_UNMARK_AFTER_LOOKING;
		atomic { found = (KIND(word[cursor]) == FREE -> BIT(cursor) : 0) };
#if OBJECTS > 1
		atomic { found = found | (KIND(word[1 - cursor]) == FREE -> BIT(1 - cursor) : 0) };
#endif
		if
		:: atomic {
			found;
			marked = marked && !FAULT_UNMARK_AFTER_LOOKING;
			at = (found & BIT(cursor) -> cursor : 1 - cursor);
			slab_claim(at);
			found = (found == 3);
			at = 0;
			cursor = (found && batch == 1 -> 1 - index : cursor)
		};
#if OBJECTS > 1
			if
			:: atomic { found && batch > 1; seen = word[OBJECTS - 1 - index] };
				list_push(OBJECTS - 1 - index, seen);
				atomic { marked = marked || !ok; ok = true; found = 0; seen = 0 }
			:: atomic { found && batch == 1; marked = true; found = 0 }
			:: !found
			fi
#endif
		:: atomic { !found; marked = marked && !FAULT_UNMARK_AFTER_LOOKING }
		fi
	fi
}

/* A slab is reached as a CPU's active one too, so this needs no mark. */
inline slab_take(wanted)
{
	if
	:: slab_cache == OUR_CACHE ->
		if
		:: atomic { !frozen_by || FAULT_FREEZE_IS_A_STORE; frozen_by = me };
			if
			:: slab_cache == OUR_CACHE || FAULT_NO_SECOND_LOOK ->
				slab_take_frozen(wanted)
			:: else
			fi;
			frozen_by = 0
		:: frozen_by
		fi
	:: else
	fi
}

inline alloc_direct()
{
	slab_take(1)
}

inline alloc()
{
	rseq_pop();
	list_pop(false);
	if
	:: !ok -> slab_take(OBJECTS)
	:: else
	fi
}

inline word_put()
{
	word_store(index, PASS(mine, MAKE(FREE, 0)));
	thread_forget();
	mine = 0
}

inline slab_put()
{
	if
	:: atomic { FAULT_MARK_BEFORE_FREE; marked = true }; atomic { word_put() }
	:: atomic { !FAULT_MARK_BEFORE_FREE; word_put() }; marked = true
	fi
}

/* For a word that only this thread may write, and that it knows as `mine`. */
inline object_release()
{
	do
	:: list_push(index, mine);
		if
		:: atomic { ok; thread_forget(); mine = 0 }; break
		:: !ok
		:: !ok && (top[0] == LIST_ROOM || top[CPUS - 1] == LIST_ROOM) -> cpu_list_flush()
		fi
	:: slab_put(); break
	od
}

/* The CAS with which a free wins a shared word that it saw as `seen`. */
inline freeing_win()
{
	owner[index] = 0;
	mine = RENEW(seen, MAKE(FREEING, me));
	word_store(index, mine);
	seen = 0
}

inline rseq_push()
{
	atomic {
		migrate();
		if
		:: HOLDER(word[index]) == MAKE(CLIENT, me) && top[cpu] < LIST_ROOM ->
			hint = HINT(index, word[index], place);
			hint_add(hint)
		:: cpu = 0
		fi
	};
	if
	:: atomic {
		hint && MAY_COMMIT;
		owner[index] = (owner[index] == me -> 0 : owner[index]);
		word_store(index, PASS(word[index], MAKE(CPU, cpu)));
		sequence_end();
		thread_forget()
	}
	:: atomic { hint = 0; sequence_end() }
	fi
}

#define HAS_MOVED (slab_place != place && !FAULT_FREE_TRUSTS_PAGE_MAP)

/* `place` goes to 0 if the page map has no object there. */
inline object_locate()
{
	atomic {
		require(right_address, owner[index] != me || place == mapped_place);
		place = (place == mapped_place -> place : 0);
		ok = false
	}
}

/* Leaves the word in `mine` if this thread is to release it. */
inline object_free()
{
	seen = (place -> word[index] : 0);
	do
	:: atomic { IS_FOR(seen, me) && !IS_SHARED(seen); owner[index] = 0; mine = seen; seen = 0 };
		break
	:: IS_FOR(seen, me) && IS_SHARED(seen) && !HAS_MOVED ->
		atomic {
			if
			:: word[index] == seen ->
				require(right_address, place == ledger_place);
				freeing_win()
			:: else -> seen = word[index]
			fi
		}
	:: atomic { !IS_FOR(seen, me) || (IS_SHARED(seen) && HAS_MOVED); seen = 0 }; break
	od
}

inline free()
{
	object_locate();
	if
	:: place -> rseq_push()
	:: else
	fi;
	object_free();
	if
	:: mine -> object_release()
	:: atomic { !mine; thread_forget() }
	fi
}

inline free_direct()
{
	object_locate();
	object_free();
	if
	:: mine -> slab_put()
	:: atomic { !mine; thread_forget() }
	fi
}

inline ref_post()
{
	if
	:: ref_state == NO_REF ->
		ref_state = REF_GOOD;
		ref_index = index;
		ref_generation = GENERATION(word[index]);
		ref_place = place
	:: else
	fi
}

/* A CAS that is repeated until it wins or is refused acts in one step. */
inline offer(flags)
{
	atomic {
		ok = IS_FOR(word[index], me);
		if
		:: ok ->
			word_store(index, (IS_SHARED(word[index]) -> word[index] :
					   PASS(word[index], MAKE(OFFERED, me))) | flags);
			ref_post()
		:: else
		fi
	}
}

/* `to` is a client, or DAEMON for the heap. */
inline give(to)
{
	if
	:: dead & BIT(to)
	:: else ->
		atomic {
			if
			:: IS_FOR(word[index], me) ->
				owner[index] = (dead & BIT(to) -> 0 : to);
				word_store(index, word[index] & NAME_FLAGS |
					   PASS(word[index], (to == DAEMON -> MAKE(HEAP, 0) :
									      MAKE(OFFERED, to))));
				ref_post()
			:: else
			fi
		};
		slab_is_due = slab_is_due || (dead & BIT(to) && !FAULT_GIVE_LOOKS_ONCE)
	fi
}

inline ref_follow()
{
	atomic {
		index = ref_index;
		seen = (ref_state != NO_REF && REF_IS_GOOD(word[index]) -> word[index] : 0)
	};
	place = (seen -> slab_place : 0)
}

inline ref_win()
{
	require(one_winner, ref_state == REF_GOOD);
	require(right_address, place == ref_place)
}

inline take()
{
	ref_follow();
	atomic {
		if
		:: seen && (REF_IS_GOOD(word[index]) || FAULT_TAKE_IS_A_STORE) ->
			ref_win();
			owner[index] = 0;
			object_gain();
			word_store(index, RENEW_UNLESS(FAULT_TAKE_KEEPS_GENERATION, seen,
						       MAKE(CLIENT, me)));
			seen = 0
		:: else -> thread_forget()
		fi
	}
}

/* On the direct path; free() takes a FREEING word to a list. */
inline free_ref()
{
	do
	:: ref_follow();
		if
		:: atomic { seen && word[index] == seen; ref_win(); freeing_win() };
			slab_put();
			break
		:: atomic { seen && word[index] != seen; thread_forget() }
		:: atomic { !seen; thread_forget() }; break
		fi
	od
}

/* object_free_shared() in a forked child that has no identity. */
inline free_ref_as_nobody()
{
	ref_follow();
	atomic {
		if
		:: seen && word[index] == seen ->
			ref_win();
			owner[index] = 0;
			word_store(index, RENEW(seen, MAKE(FREE, 0)));
			thread_forget();
			ok = true
		:: else -> thread_forget()
		fi
	};
	atomic { marked = marked || ok; ok = false }
}

inline peek()
{
	ref_follow();
	atomic {
		require(right_address, !seen || place == ref_place ||
			(!REF_IS_GOOD(word[index]) && !FAULT_PEEK_LOOKS_ONCE));
		thread_forget()
	}
}

inline thread_end()
{
	thread_forget();
	mine = 0;
	sequence_end();
	cpu = CPUS - 1;
	sequence_end();
	threads_done[me]++
}

/* A thread's program goes between these two, and may be killed after any step. */
#define THREAD(name, client)                                                                  \
	active proctype name() provided (!daemon_down && (!CLIENT_IS_DYING || dead & BIT(client))) \
	{                                                                                     \
		byte me = client;                                                             \
		THREAD_VARIABLES;                                                             \
		{
#define THREAD_END                        \
		} unless { dead & BIT(me) }; \
		atomic { thread_end() };     \
end:		false                        \
	}

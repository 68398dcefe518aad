/* A map (map/map.h) with one chain and room for two entries, which has the keys B and A in that
 * order. Each entry is used once. Holding one and seeing that the map has it is one step, as the
 * configurations in channels/ allow. A configuration defines what each of two clients does. */
#define require(property, condition) assert(property || (condition))
#define BIT(n) (1 << (n))

#define A 0
#define B 1
#define C 2
#define CAPACITY 2
#define ENTRIES 7
#define VACANT 8 /* a ref from here on is a vacancy */

/* Link 0 is the bucket, and the last is the head of the free list. A link is changes | tag | next. */
#define FREE_LIST 3
#define NEXT(value) ((value) & 3)
#define TAG 4
byte link[4];
byte ref[3];
byte intent_ref, intent_node, sequence;
byte total = 2, total_sequence;

#define FREE 0
#define CLIENT 1
#define MAP 2
#define LENT 3
byte word[ENTRIES], key_of[ENTRIES];

/* These follow what the calls promise: each key's entry, and a bit for each that a search may find. */
byte truth[3];
byte sought[2], possible[2];
bool dead;

hidden byte search_is_right, write_is_atomic, limit_is_exact, map_keeps_entry, table_is_sound;
hidden byte nothing_lost;
hidden byte FAULT_LINKS_ARE_NOT_COUNTED, FAULT_RIGHT_LINK_IS_SET, FAULT_HELPER_IGNORES_INTENT;
hidden byte FAULT_TOTALS_IGNORE_SEQUENCE, FAULT_READER_IGNORES_LINK, FAULT_READER_DOES_NOT_HELP;
hidden byte FAULT_WRITER_TRUSTS_SEARCH, FAULT_WRITER_DOES_NOT_HELP, FAULT_REFUSAL_IGNORES_INTENT;
hidden byte FAULT_RECLAIM_DOES_NOT_HELP, FAULT_HELPER_DOES_NOT_ADOPT, FAULT_ENTRY_IS_NOT_DROPPED;

#define LOCALS byte seq, node, new, old, at, seen, own, spare, first, found, entry
#define IS_CURRENT (seq == sequence || FAULT_HELPER_IGNORES_INTENT)

inline take_effect(k, value)
{
	truth[k] = value;
	possible[0] = possible[0] | (possible[0] && sought[0] == k -> BIT(value) : 0);
	possible[1] = possible[1] | (possible[1] && sought[1] == k -> BIT(value) : 0)
}

#define LINK_CHANGES(which, was, wanted) \
	(link[which] == was && ((was & 7) != (wanted) || FAULT_RIGHT_LINK_IS_SET))

inline link_set(which, was, wanted)
{
	link[which] = (LINK_CHANGES(which, was, wanted) ->
		(FAULT_LINKS_ARE_NOT_COUNTED -> 0 : (was & 248) + 8) | (wanted) : link[which])
}

inline node_insert()
{
	spare = link[FREE_LIST];
	own = link[node];
	seen = link[0];
	if
	:: IS_CURRENT && NEXT(seen) != node ->
		atomic {
			if
			:: NEXT(spare) == node -> link_set(FREE_LIST, spare, NEXT(own))
			:: else
			fi
		};
		link_set(node, own, (TAG | NEXT(seen)));
		link_set(0, seen, node)
	:: else
	fi
}

inline node_remove()
{
	seen = link[0];
	if
	:: atomic { NEXT(seen) != node && NEXT(seen) && NEXT(seen) <= CAPACITY;
		    at = NEXT(seen); seen = link[at] }
	:: else
	fi;
	own = link[node];
	spare = link[FREE_LIST];
	if
	:: IS_CURRENT && NEXT(spare) != node ->
		atomic {
			if
			:: NEXT(seen) == node && link[at] == seen ->
				take_effect(key_of[old], 0);
				link_set(at, seen, ((seen & TAG) | NEXT(own)))
			:: else
			fi
		};
		link_set(node, own, NEXT(spare));
		link_set(FREE_LIST, spare, node)
	:: else
	fi
}

inline adopt()
{
	atomic {
		if
		:: new < VACANT && word[new] == CLIENT -> word[new] = MAP
		:: else
		fi
	}
}

inline change_apply()
{
	if
	:: old >= VACANT -> node_insert()
	:: old < VACANT && new >= VACANT -> node_remove()
	:: else
	fi;
	atomic { at = 0; spare = 0; seen = total_sequence; own = total };
	if
	:: (seen != seq || FAULT_TOTALS_IGNORE_SEQUENCE) && IS_CURRENT ->
		atomic {
			if
			:: total_sequence == seen && total == own ->
				total = own + (new < VACANT) - (old < VACANT);
				total_sequence = seq
			:: else
			fi;
			seen = 0; own = 0
		}
	:: else
	fi;
	atomic {
		seen = 0; own = 0;
		if
		:: old < VACANT && word[old] == MAP && !FAULT_ENTRY_IS_NOT_DROPPED ->
			word[old] = LENT;
			if
			:: new < VACANT -> take_effect(key_of[new], new)
			:: else
			fi
		:: else
		fi
	}
}

inline change_end()
{
	atomic {
		if
		:: ref[node] == old ->
			ref[node] = new;
			if
			:: new < VACANT && truth[key_of[new]] != new -> take_effect(key_of[new], new)
			:: else
			fi
		:: else
		fi;
		node = 0; new = 0; old = 0
	}
}

inline map_finish()
{
	atomic { seq = sequence; node = intent_node; new = intent_ref };
	old = ref[node];
	if
	:: old != new && IS_CURRENT ->
		if
		:: !FAULT_HELPER_DOES_NOT_ADOPT -> adopt()
		:: else
		fi;
		if
		:: (new >= VACANT || word[new] == MAP) && (old >= VACANT || word[old] == MAP) ->
			change_apply()
		:: else
		fi;
		change_end()
	:: else -> atomic { node = 0; new = 0; old = 0 }
	fi
}

/* Leaves the key's node in `found` and its entry in `entry`, or 0 in both. */
inline map_find(k)
{
	atomic { sought[_pid] = k; possible[_pid] = BIT(truth[k]); first = link[0]; seen = first };
	do
	:: atomic { !NEXT(seen); found = 0; entry = 0 }; break
	:: atomic { NEXT(seen); found = NEXT(seen); require(table_is_sound, found <= CAPACITY);
		    own = link[found] };
		entry = ref[found];
		if
		:: link[at] != seen && !FAULT_READER_IGNORES_LINK ->
			atomic { at = 0; own = 0; first = link[0]; seen = first }
		:: else ->
			if
			:: entry < VACANT && word[entry] == MAP && key_of[entry] == k -> break
			:: (entry >= VACANT || word[entry] != MAP) && own & TAG &&
			   !FAULT_READER_DOES_NOT_HELP ->
				atomic { at = 0; own = 0; seen = 0; first = 0 };
				map_finish();
				atomic {
					require(map_keeps_entry, ref[found] != entry);
					seq = 0; first = link[0]; seen = first
				}
			:: else -> atomic { at = found; seen = own; own = 0 }
			fi
		fi
	od;
	atomic {
		require(search_is_right, possible[_pid] & BIT(entry));
		possible[_pid] = 0; sought[_pid] = 0; at = 0; seen = 0; own = 0;
		first = (found -> 0 : first)
	}
}

inline forget()
{
	seq = 0; found = 0; entry = 0; first = 0
}

inline map_get(k)
{
	map_find(k);
	atomic { forget() }
}

/* Sets the key to the entry `value`, or deletes it if that is 0. */
inline map_write(k, value)
{
	atomic { word[value] = (value -> CLIENT : FREE); key_of[value] = (value -> k : 0) };
	do
	:: map_find(k);
		if
		:: !found && !value -> break
		:: else
		fi;
		if
		:: FAULT_WRITER_DOES_NOT_HELP -> seq = sequence
		:: else -> map_finish()
		fi;
		if
		:: (found -> ref[found] == entry : link[0] == first) || FAULT_WRITER_TRUSTS_SEARCH ->
			if
			:: !found && total >= CAPACITY ->
				if
				:: atomic {
					seq == sequence || FAULT_REFUSAL_IGNORES_INTENT;
					require(limit_is_exact, !truth[k] &&
						(truth[A] > 0) + (truth[B] > 0) + (truth[C] > 0) == CAPACITY);
					word[value] = FREE
				   }; break
				:: seq != sequence && !FAULT_REFUSAL_IGNORES_INTENT
				fi
			:: else ->
				node = (found -> found : NEXT(link[FREE_LIST]));
				old = (node <= CAPACITY -> ref[node] : 0);
				if
				:: atomic {
					seq == sequence;
					require(write_is_atomic, truth[k] == entry &&
								 ref[intent_node] == intent_ref);
					sequence++;
					new = (value -> value : VACANT + sequence);
					intent_ref = new; intent_node = node;
					forget();
					seq = sequence
				   };
					adopt();
					change_apply();
					change_end();
					break
				:: atomic { seq != sequence; node = 0; old = 0 }
				fi
			fi
		:: else
		fi;
		atomic { forget() }
	od;
	atomic { forget() }
}

#define HAS(n) (ref[n] < VACANT)
#define IS_RIGHT(n) (!HAS(n) || word[ref[n]] == MAP && truth[key_of[ref[n]]] == ref[n])
#define LEADS_TO(head, n) \
	(NEXT(link[head]) == n || NEXT(link[head]) == 3 - n && NEXT(link[3 - n]) == n)
#define IS_LISTED(n) (LEADS_TO(0, n) == HAS(n) && LEADS_TO(FREE_LIST, n) != HAS(n))

inline table_verify()
{
	require(map_keeps_entry, IS_RIGHT(1) && IS_RIGHT(2));
	require(table_is_sound, IS_LISTED(1) && IS_LISTED(2));
	require(limit_is_exact, total == HAS(1) + HAS(2));
	for (at : 1 .. ENTRIES - 1) {
		require(nothing_lost, word[at] == FREE || word[at] == LENT || ref[1] == at || ref[2] == at)
	}
}

bool started;

active proctype first_client()
{
	LOCALS;

	started;
	{ FIRST } unless dead
}

active proctype second_client()
{
	LOCALS;

	started;
	SECOND
}

/* The first client's entries are 3 and 4. */
active proctype daemon()
{
	LOCALS;

	atomic {
		link[0] = 2; link[2] = TAG | 1; link[1] = TAG; link[FREE_LIST] = 3;
		ref[1] = 1; word[1] = MAP; key_of[1] = A; truth[A] = 1;
		ref[2] = 2; word[2] = MAP; key_of[2] = B; truth[B] = 2;
		started = true
	};
#ifdef FIRST_DIES
	atomic { dead = true; possible[0] = 0; sought[0] = 0 };
	if
	:: FAULT_RECLAIM_DOES_NOT_HELP
	:: else -> map_finish()
	fi;
	atomic {
		seq = 0;
		word[3] = (word[3] == CLIENT -> FREE : word[3]);
		word[4] = (word[4] == CLIENT -> FREE : word[4])
	};
#endif
	atomic { timeout; table_verify() }
}

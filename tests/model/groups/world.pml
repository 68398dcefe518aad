/* A group (shm/group.h): its root's word, and for each client one member and one node of the index.
 * A configuration defines CLIENTS, SWEEPS, AUDITS, KILLS and LIVES, which is how often the root's
 * word is a root.
 *
 * The rules are those of heap.pml. Allocating an object, taking a hold and the search for readers
 * are single steps, since other models cover them. With KILLS one client dies, and a sweep may stop
 * and begin again, as when the daemon is killed. */
#define require(property, condition) assert(property || (condition))
#define BIT(n) (1 << (n))

#define FREE 0
#define CLIENT 1
#define MEMBER 2
#define HEAP 3
#define LENT 4
#define FREEING 5
#define DYING 6

#define NODE_OF(client) (2 + (client))
#define OBJECTS 4
#define me _pid

/* Any kind but FREE has the root's mark, and `life` stands for its generation. */
byte root, life, ender;
#define ROOT_WORD (life << 3 | root)

/* Only the daemon's frees raise a member's generation. */
byte kind[OBJECTS], generation[OBJECTS];
#define WORD(i) (generation[i] << 3 | kind[i])

/* The record: keys have a bit for each member, and `child` is a node or 0. */
byte top, child, keys[OBJECTS], count;
byte holds, dead, done;

/* Only the properties read this: the life in which each object became a member. */
byte joined[OBJECTS];
#define IS_IN_GROUP(i) (kind[i] == MEMBER && joined[i] == life)

hidden byte member_stays, root_goes_last, never_too_high, nothing_lost;
hidden byte FAULT_JOIN_BEFORE_INDEX, FAULT_LINK_BEFORE_JOIN, FAULT_LINK_IS_A_STORE;
hidden byte FAULT_COUNT_BEFORE_JOIN, FAULT_UNCOUNT_AFTER_FREE, FAULT_CALLER_IGNORES_NODES;
hidden byte FAULT_RECLAIM_DROPS_MARK, FAULT_AUDIT_SKIPS_ORPHANS, FAULT_NODES_GO_FIRST;
hidden byte FAULT_AUDIT_FREES_NODES, FAULT_ROOT_READ_ONCE, FAULT_ROOT_FREED_BY_STORE;
hidden byte FAULT_HOLDS_ARE_IGNORED, FAULT_GATHER_IS_TRUSTED;

#define COUNT_IS_FAIR (count <= IS_IN_GROUP(0) + IS_IN_GROUP(1) + IS_IN_GROUP(2) + IS_IN_GROUP(3))

inline object_free(i)
{
	kind[i] = FREE;
	joined[i] = 0
}

inline part_free(i)
{
	require(member_stays, !IS_IN_GROUP(i) || root == FREE || (root >= FREEING && !holds));
	object_free(i)
}

inline root_free()
{
	require(root_goes_last, !IS_IN_GROUP(0) && !IS_IN_GROUP(1));
	root = FREE;
	ender = 0
}

inline member_commit(i)
{
	if
	:: FAULT_COUNT_BEFORE_JOIN -> atomic { count++; require(never_too_high, COUNT_IS_FAIR) }
	:: else -> atomic { kind[i] = MEMBER; joined[i] = life }; count++
	fi
}

inline member_release(i)
{
	atomic { count = count - !FAULT_UNCOUNT_AFTER_FREE };
	atomic { object_free(i); require(never_too_high, COUNT_IS_FAIR) }
}

inline node_link()
{
	atomic { kind[NODE_OF(me)] == FREE; kind[NODE_OF(me)] = CLIENT; keys[NODE_OF(me)] = 0 };
	child = (FAULT_LINK_BEFORE_JOIN && !child -> NODE_OF(me) : child);
	member_commit(NODE_OF(me));
	if
	:: atomic { !child || child == NODE_OF(me) || FAULT_LINK_IS_A_STORE; child = NODE_OF(me) }
	:: child && child != NODE_OF(me) && !FAULT_LINK_IS_A_STORE -> member_release(NODE_OF(me))
	fi
}

/* The key goes in the top bucket, or below it as if that were full. */
inline member_add()
{
	atomic {
		kind[me] == FREE;
		kind[me] = (FAULT_JOIN_BEFORE_INDEX -> MEMBER : CLIENT);
		joined[me] = life * FAULT_JOIN_BEFORE_INDEX
	};
	if
	:: top = top | BIT(me)
	:: child -> keys[child] = keys[child] | BIT(me)
	:: !child -> node_link(); keys[child] = keys[child] | BIT(me)
	fi;
	member_commit(me)
}

/* Whoever finds the root without a reader ends the group. */
inline root_settle()
{
	if
	:: atomic { root == LENT && (!holds || FAULT_HOLDS_ARE_IGNORED); root = FREEING; ender = BIT(me) };
		if
		:: !child || FAULT_CALLER_IGNORES_NODES ->
			atomic { if :: top & 1 && kind[0] == MEMBER -> part_free(0) :: else fi };
			atomic { if :: top & 2 && kind[1] == MEMBER -> part_free(1) :: else fi };
			atomic { root_free() }
		:: atomic { root = DYING; ender = 0 }
		fi
	:: root != LENT || (holds && !FAULT_HOLDS_ARE_IGNORED)
	fi
}

active [CLIENTS] proctype client()
{
end:	do
	:: atomic {
		root == FREE && life < LIVES;
		root = HEAP; life++; top = 0; child = 0; count = 0; holds = holds | BIT(me)
	}; goto holding
	:: atomic { root == HEAP && kind[me] != MEMBER && !(done & BIT(me)); holds = holds | BIT(me) };
holding:	done = done | BIT(me);
		member_add();
		if
		:: LIVES > 1 && life == LIVES -> break
		:: else
		fi;
		if
		:: member_release(me)
		:: true
		fi;
		atomic { if :: root == HEAP -> root = LENT :: true fi };
		holds = holds & ~BIT(me);
		root_settle()
	:: atomic { root == HEAP; root = LENT }; root_settle()
	od unless { dead & BIT(me) }
}

/* A kill, and then the reclaim of that client. */
#if KILLS
active proctype reaper()
{
	byte victim;

	atomic {
		if
		:: victim = 0
		:: victim = CLIENTS - 1
		fi;
		dead = BIT(victim)
	};
	atomic {
		holds = holds & ~dead;
		if :: kind[victim] == CLIENT -> object_free(victim) :: else fi;
		if :: kind[NODE_OF(victim)] == CLIENT -> object_free(NODE_OF(victim)) :: else fi
	};
	atomic {
		if
		:: (root == LENT && !holds) || (root == FREEING && ender == dead) ->
			if
			:: FAULT_RECLAIM_DROPS_MARK -> root_free()
			:: else -> root = DYING; ender = 0
			fi
		:: else
		fi;
		victim = 0
	}
}
#endif

/* span_free_members(), for one word. */
inline member_judge(i)
{
	if
	:: atomic { kind[i] == MEMBER; word = WORD(i) };
		judged = ROOT_WORD;
		if
		:: atomic {
			((judged & 7) == FREE && !FAULT_AUDIT_SKIPS_ORPHANS) ||
			((judged & 7) == DYING && (i < 2 || FAULT_AUDIT_FREES_NODES));
			word = (WORD(i) == word -> word : 0)
		};
			atomic { word = (ROOT_WORD == judged || FAULT_ROOT_READ_ONCE -> word : 0); judged = 0 };
			atomic {
				if
				:: word && WORD(i) == word -> part_free(i); generation[i]++
				:: else
				fi;
				word = 0
			}
		:: atomic {
			!((judged & 7) == FREE && !FAULT_AUDIT_SKIPS_ORPHANS) &&
			!((judged & 7) == DYING && (i < 2 || FAULT_AUDIT_FREES_NODES));
			word = 0; judged = 0
		}
		fi
	:: kind[i] != MEMBER
	fi
}

inline node_free()
{
	atomic {
		if
		:: node && WORD(node) == node_word -> part_free(node); generation[node]++
		:: else
		fi;
		node = 0; node_word = 0
	}
}

inline sweep_forget()
{
	ending = 0; found = 0; node = 0; node_word = 0
}

#define MAY_CRASH if :: atomic { KILLS; sweep_forget() }; goto end :: true fi

/* groups_end(). */
active [SWEEPS] proctype sweep()
{
	byte ending, found, node, node_word, word, judged;

end:	atomic { root == DYING; ending = ROOT_WORD };
	atomic { found = top; node = child };
	atomic {
		if
		:: node && kind[node] == MEMBER -> node_word = WORD(node); found = found | keys[node]
		:: else -> node = 0
		fi
	};
	if
	:: atomic { ROOT_WORD != ending && !FAULT_GATHER_IS_TRUSTED; sweep_forget() }; goto end
	:: ROOT_WORD == ending || FAULT_GATHER_IS_TRUSTED
	fi;
	if :: FAULT_NODES_GO_FIRST -> node_free(); MAY_CRASH :: else fi;
	if :: found & 1 -> member_judge(0) :: else fi;
	MAY_CRASH;
	if :: found & 2 -> member_judge(1) :: else fi;
	node_free();
	MAY_CRASH;
	atomic {
		if
		:: ROOT_WORD == ending || FAULT_ROOT_FREED_BY_STORE -> root_free()
		:: else
		fi;
		sweep_forget()
	};
	goto end
}

/* One audit meets the others if AUDITS says so, and the last runs once all else has come to rest. */
active proctype audit()
{
	byte word, judged;

	if
	:: AUDITS -> member_judge(NODE_OF(0)); member_judge(0)
	:: !AUDITS
	fi;
	timeout;
	atomic {
		member_judge(0); member_judge(1); member_judge(2); member_judge(3);
		require(nothing_lost, root == HEAP || root + kind[0] + kind[1] + kind[2] + kind[3] == FREE)
	}
}

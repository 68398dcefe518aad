/* The life of a channel's slot (daemon/heap/registry/channel.h, client/handle/handle.c). Two clients
 * open a transient channel, send to it and close it, while a third sends to the id of the slot's
 * first channel. The daemon abandons the channel, empties it and reuses the slot. It or one client
 * may be killed. The ring is only a flag here.
 *
 * If the channels are inboxes, each opener makes its own, and only the creator keeps it. */
#define require(property, condition) assert(property || (condition))
#define BIT(n) (1 << (n))
#define me _pid
#define SERIALS 2

#define UNUSED 0
#define LIVE 1
#define PENDING 2

#define CLOSED 1
#define ONE 2

/* The ledger's record, and the last serial that it has given out. */
byte record, last_serial, creator;
bool is_inbox;
/* The control file. */
byte serial, pins, open;
bool has_message, has_closed;
/* A request is a client's bit, and a reply a serial. */
byte requests, reply[2];
byte dead, ended;
bool began, is_killed, wants_collection;

/* Only the properties read this. It has the clients whose open has returned, and who have not begun
 * to close. */
byte users;

hidden byte user_keeps_channel, id_is_exact, nothing_lost, abandoned_ends;
hidden byte FAULT_PINS_BEFORE_BIT, FAULT_OPENER_IGNORES_CLOSED, FAULT_CLOSING_IS_A_STORE;
hidden byte FAULT_BITS_BEFORE_PINS, FAULT_SERIAL_BEFORE_BIT, FAULT_SERIAL_IS_REUSED;
hidden byte FAULT_FREES_WHILE_OPEN, FAULT_OPEN_TESTED_LAST, FAULT_LATE_SENDER_IS_SILENT;
hidden byte FAULT_RINGS_BEFORE_UNPIN, FAULT_SENDER_KEEPS_INBOX, FAULT_RECOVERY_KEEPS_SERIAL;

/* The serial is checked before the commit, and the pin keeps the ring in between. */
inline send(id)
{
	if
	:: serial == id ->
		atomic { require(id_is_exact, record != UNUSED && last_serial == id); has_message = true }
	:: else
	fi
}

active [2] proctype opener()
{
	byte id;

	{
		atomic { began; requests = requests | BIT(me) };
end_of_wait:	atomic { reply[me]; id = reply[me]; reply[me] = 0 };
		open = open | (FAULT_PINS_BEFORE_BIT -> 0 : BIT(me));
		if
		:: serial == id ->
			atomic {
				pins = pins + ONE;
				users = users | (pins & CLOSED && !FAULT_OPENER_IGNORES_CLOSED -> 0 : BIT(me));
				require(user_keeps_channel, !(users & BIT(me)) || record == LIVE)
			};
			open = open | BIT(me);
			if
			:: users & BIT(me) -> send(id)
			:: else
			fi
		:: else
		fi;
		atomic { users = users & ~BIT(me); id = 0; has_closed = has_closed || FAULT_RINGS_BEFORE_UNPIN };
		open = open & ~BIT(me);
		has_closed = has_closed || !FAULT_RINGS_BEFORE_UNPIN
	} unless { dead & BIT(me) };
	id = 0;
end:	false
}

/* Only the properties read this: slub_send_to() has had the slot pinned without telling the daemon,
 * which may leave an abandoned or empty channel to the next audit. */
bool needs_audit;

active proctype stranger()
{
	bool existed;

	last_serial;
	existed = FAULT_SERIAL_BEFORE_BIT && serial == 1;
	open = open | BIT(me);
	if
	:: existed -> atomic { require(id_is_exact, record != UNUSED && last_serial == 1) }
	:: !existed && serial == 1 -> existed = true; send(1)
	:: else
	fi;
	open = open & ~BIT(me);
	atomic {
		if
		:: existed && serial != 1 -> has_closed = has_closed || !FAULT_LATE_SENDER_IS_SILENT
		:: else -> needs_audit = !is_inbox || record == PENDING
		fi;
		existed = false
	};
end:	false
}

#define KEEPERS (is_inbox && !FAULT_SENDER_KEEPS_INBOX -> creator : 255)
#define IS_OPEN(client, of_keepers) \
	((open & ~ended & (of_keepers -> KEEPERS : 255) & BIT(client)) != 0)

inline bits_read(of_keepers)
{
	is_open = IS_OPEN(0, of_keepers);
	is_open = is_open || IS_OPEN(1, of_keepers);
	is_open = is_open || IS_OPEN(2, of_keepers)
}

/* A new channel is spared while its creator lives and has not pinned it, unless that takes long. */
inline end_if_abandoned()
{
	if
	:: record == LIVE ->
		seen = pins;
		if
		:: !seen && !(creator & ended)
		:: true ->
			bits_read(true);
			seen = (FAULT_BITS_BEFORE_PINS -> pins : seen);
			if
			:: atomic { !is_open && (pins == seen || FAULT_CLOSING_IS_A_STORE); pins = pins | CLOSED };
				atomic { require(user_keeps_channel, !users); record = PENDING; wants_collection = true };
				serial = 0
			:: else
			fi
		fi;
		atomic { seen = 0; is_open = false }
	:: else
	fi
}

inline collect()
{
	end_if_abandoned();
	if
	:: record == PENDING ->
		bits_read(false);
		has_message = false;
		if
		:: FAULT_OPEN_TESTED_LAST -> bits_read(false)
		:: else
		fi;
		atomic {
			if
			:: !is_open || FAULT_FREES_WHILE_OPEN ->
				require(nothing_lost, !has_message);
				record = UNUSED; creator = 0
			:: else
			fi;
			is_open = false; wants_collection = false
		}
	:: else
	fi
}

inline publish()
{
	pins = (record == LIVE -> pins & ~CLOSED : pins);
	serial = (record == LIVE -> (FAULT_SERIAL_IS_REUSED -> 1 : last_serial) : 0)
}

/* A request that would get another slot is left waiting. */
inline serve(who)
{
	atomic { requests & BIT(who) && (record == UNUSED || (record == LIVE && !is_inbox)) };
	end_if_abandoned();
	if
	:: record == UNUSED && last_serial < SERIALS ->
		pins = 0;
		atomic { last_serial++; record = LIVE; creator = BIT(who) }
	:: else
	fi;
	publish();
	atomic { requests = requests & ~BIT(who); reply[who] = serial }
}

active proctype daemon()
{
	byte seen;
	bool is_open;

end:	do
	:: {
end_of_work:	do
		:: serve(0)
		:: serve(1)
		:: atomic { dead != ended; ended = dead; requests = requests & ~dead }; collect()
		:: atomic { has_closed || wants_collection; has_closed = false; wants_collection = false };
			collect()
		od
	} unless { atomic { is_killed; is_killed = false; seen = 0; is_open = false } };
		if
		:: FAULT_RECOVERY_KEEPS_SERIAL
		:: else -> publish()
		fi;
		wants_collection = true
	od
}

active proctype fate()
{
	atomic {
		if
		:: is_inbox = true
		:: skip
		fi;
		began = true
	};
	if
	:: atomic { dead = BIT(0); users = users & ~dead; requests = requests & ~dead }
	:: is_killed = true
	:: timeout
	fi;
	atomic {
		timeout;
		require(nothing_lost, record == LIVE || !has_message);
		require(abandoned_ends, record == UNUSED || needs_audit || (record == LIVE && !pins))
	}
}

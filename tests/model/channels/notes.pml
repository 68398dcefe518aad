/* A sender dies at any step of two sends, whose notes have the same place. Another sender may take
 * its slot. It may send, die and leave the ledger during an audit. */
#define CLIENTS (BIT(1) | BIT(2))
#define VICTIMS BIT(1)
#define OBJECTS 2
#define CHANNELS 2
#define EARLY_AUDITS 1
#define AUDITS_BESIDE
#define NOTES
#define WHOLE_READS
#include "state.pml"
#include "client.pml"

THREAD(sender, 1)
	atomic { alloc(0) };
	send_now(0);
	if
	:: atomic { KIND(word[1]) == FREE; alloc(1) }; send_now(1)
	:: true
	fi
THREAD_END

THREAD(rival, 2)
	if
	:: atomic { KIND(word[1]) == FREE; alloc(1) }; send_now(0)
	:: true
	fi;
	receive_next(0)
THREAD_END

#include "world.pml"

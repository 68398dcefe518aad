/* A gift races with its receiver's death, with the reclaim in either lane, and with the reuse of
 * the slot. The giver may die too, and so may the slot's next client. */
#define VICTIMS (BIT(1) | BIT(2) | BIT(3))
#include "state.pml"

/* An earlier stray has the large lane at work in the same range. */
THREAD(giver, 2)
	atomic {
		footprint_add(me, false);
		object_gain(CLIENT);
		strays = true; has_strays = true; began = true
	};
	give(1)
THREAD_END

active proctype client_record()
{
end:	atomic { !ledger[0]; footprint[0] = false };
	atomic { ledger[0] = 3; connected[0] = 3 }
}

#include "world.pml"

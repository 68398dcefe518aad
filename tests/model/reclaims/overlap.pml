/* An audit runs beside the reclaims. They meet at a word that was left for the daemon, and at the
 * word and the freeze of a dead client, while two threads allocate. */
#define VICTIMS BIT(1)
#define EARLY_AUDITS 1
#include "state.pml"

THREAD(victim, 1)
	atomic {
		if
		:: word = MAKE(DYING, 0); strays = true; has_strays = true
		:: footprint_add(me, false); object_gain(CLIENT); frozen_by = me
		fi;
		began = true
	};
	frozen_by = (frozen_by == me -> 0 : frozen_by)
THREAD_END

THREAD(first, 2)
	began;
	slab_take()
THREAD_END

THREAD(second, 2)
	began && frozen_by != 1;
	slab_take()
THREAD_END

#include "world.pml"

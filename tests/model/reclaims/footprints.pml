/* Two threads of a client come to own an object in each way that there is, and the client dies at
 * any step. */
#define VICTIMS BIT(1)
#include "state.pml"

inline object_obtain()
{
	if
	:: rseq_pop()
	:: cpu_list_pop()
	:: slab_take()
	:: shared_win(CLIENT)
	:: shared_win(FREEING)
	fi
}

THREAD(first, 1)
	atomic {
		if
		:: word = MAKE(FREE, 0)
		:: word = MAKE(CPU, 0)
		:: word = MAKE(HEAP, 0)
		fi;
		known[me] = FAULT_FILTER_IS_INHERITED;
		began = true
	};
	object_obtain();
	object_release();
	rseq_pop()
THREAD_END

THREAD(second, 1)
	began;
	object_obtain()
THREAD_END

#include "world.pml"

/* Shared memory that changes between any two of the daemon's instructions. An optimised daemon that
 * reads a field twice then checks one value and uses another. */
#include "tests/fault/crash/tracee.h"
#include "tests/fault/stored/control.h"

#include "shm/debug.h"
#include "shm/doorbell.h"

enum {
	FAULTS = 16,
};

static void test_daemon_survives_faults_that_change_while_it_reads_them(void)
{
	tracing_init();

	struct slubd *slubd = slubd_start_backed(ARGS("--size", "8M", "--debug", "Z"));
	const struct shm_view *view = &control_map(slubd)->view;
	struct shm_debug *debug = view->debug;
	uint64_t random = random_seed(1);

	must(ptrace(PTRACE_SEIZE, slubd->pid, NULL, NULL));
	tracee_run(slubd->pid, PTRACE_INTERRUPT);
	for (unsigned slot = 0; slot < FAULTS; slot++)
		store_release(&debug->fault_writers[slot], FAULT_COMPLETE);
	doorbell_ring(&view->header->doorbell);
	for (unsigned slot = 0; slot < FAULTS; slot++) {
		while (load_acquire(&debug->fault_writers[slot])) {
			/* A good kind is rare, since the daemon takes many steps to record it. */
			store_relaxed(&debug->faults[slot].kind,
				      random_below(&random, 3) ? INT32_MAX : FAULT_OVERFLOW);
			tracee_run(slubd->pid, PTRACE_SINGLESTEP);
		}
	}
	must(ptrace(PTRACE_DETACH, slubd->pid, NULL, NULL));
	slubd_stop(slubd);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_daemon_survives_faults_that_change_while_it_reads_them),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

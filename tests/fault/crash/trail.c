#include "tests/fault/crash/trail.h"

#include "shm/layout.h"
#include "tests/fault/crash/tracee.h"
#include "tests/support/support.h"

#include <fcntl.h>

/* Without the tables for debugging, which are large and decide nothing. */
static uint64_t control_hash(int fd)
{
	struct shm_format format;

	assert_int_equal(pread(fd, &format, sizeof(format), offsetof(struct shm_header, format)),
			 sizeof(format));

	off_t tables = (off_t)format.regions[SHM_REGION_DEBUG].offset;
	uint64_t page[512];
	uint64_t hash = 0;

	for (off_t at = 0; (at = lseek(fd, at, SEEK_DATA)) >= 0; at += (off_t)sizeof(page)) {
		if (at == tables) {
			at += (off_t)(sizeof(struct shm_debug) & ~(sizeof(page) - 1));
			continue;
		}
		assert_int_equal(pread(fd, page, sizeof(page), at), sizeof(page));
		for (size_t word = 0; word < ARRAY_SIZE(page); word++)
			if (page[word])
				hash += random_next(
					&(uint64_t){ page[word] * ((uint64_t)at + 1 + 2 * word) });
	}
	return hash;
}

static void passes_count(struct trail *trail)
{
	const struct library *library = library_get();
	uint32_t *passes = calloc(library->code_size, sizeof(*passes));
	struct step *end = trail->steps + trail->count;

	assert_non_null(passes);
	for (struct step *step = trail->steps; step < end; step++)
		step->pass = passes[step->address - library->code]++;
	for (struct step *step = trail->steps; step < end; step++)
		step->last_pass = step->pass + 1 == passes[step->address - library->code];
	free(passes);
}

/* Stepping through the unwinder would take seconds. The tracee is at a function's entry. */
static void function_skip(pid_t tracee)
{
#if defined(__aarch64__)
	uintptr_t caller = tracee_registers(tracee).regs[30];
#else
	uintptr_t caller = tracee_peek(tracee, tracee_registers(tracee).rsp);
#endif

	assert_true(tracee_run_to(tracee, caller));
}

void trail_record(struct trail *trail, pid_t tracee, const char *control_path)
{
	AUTO_CLOSE int control = must(open(control_path, O_RDONLY | O_CLOEXEC));
	uint64_t hash = control_hash(control);
	uintptr_t address = tracee_registers(tracee).PROGRAM_COUNTER;

	trail->count = 0;
	while (!library_has_code(address)) {
		tracee_run(tracee, PTRACE_SINGLESTEP);
		address = tracee_registers(tracee).PROGRAM_COUNTER;
	}
	while (!tracee_has_breakpoint(tracee, address)) {
		struct step step = { .address = address, .sequence = library_sequence_at(address) };

		if (step.sequence)
			tracee_poke(tracee, active_sequence_address(), 0);
		if (library_has_code(address)) {
			uint64_t before = hash;

			hash = control_hash(control);
			step.after_change = hash != before;
		}
		if (address == library_get()->unwinder)
			function_skip(tracee);
		else
			tracee_run(tracee, PTRACE_SINGLESTEP);
		address = tracee_registers(tracee).PROGRAM_COUNTER;
		step.commits =
			step.sequence &&
			address == step.sequence->start_ip + step.sequence->post_commit_offset;
		assert_true(trail->count < TRAIL_MAX_STEPS);
		if (library_has_code(step.address))
			trail->steps[trail->count++] = step;
	}
	tracee_run(tracee, PTRACE_CONT);
	passes_count(trail);
}

bool trail_replay(const struct trail *trail, pid_t tracee, size_t at)
{
	const struct step *step = &trail->steps[at];
	const struct step *outside = step;

	while (outside->sequence)
		outside--;
	for (uint32_t pass = 0; pass <= outside->pass; pass++)
		if (!tracee_run_to(tracee, outside->address))
			return false;
	if (!step->sequence)
		return true;

	const struct step *first = outside + 1;

	while (first->address != step->address)
		first++;
	if (!tracee_run_to(tracee, step->address))
		return false;
	/* The kernel knows that the tracee is in this very sequence, unless rseq is off. */
	assert_int_equal(tracee_peek(tracee, active_sequence_address()),
			 __rseq_size ? (uintptr_t)step->sequence : 0);
	/* A batch loops, and going on from a breakpoint would abort it. */
	tracee_poke(tracee, active_sequence_address(), 0);
	for (; first < step; first++) {
		tracee_run(tracee, PTRACE_SINGLESTEP);
		if (tracee_registers(tracee).PROGRAM_COUNTER != first[1].address)
			return false;
	}
	tracee_poke(tracee, active_sequence_address(), (uintptr_t)step->sequence);
	return true;
}

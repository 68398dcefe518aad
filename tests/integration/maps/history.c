/* Theory: the check walks through time, and keeps every state that the key can be in. A state is
 * the key's value, and which of the open calls have taken effect. When a call ends, the open calls
 * are applied to each state in every order that gives their results. The states in which that call
 * has not taken effect are then dropped, unless it was cut off. The history is linearizable if a
 * state is left in the end. Few calls are open at once, so the time is linear in the history's
 * length. */
#include "tests/integration/maps/history.h"

#include "tests/support/support.h"

enum {
	MAX_OPEN = 6,
	MAX_STATES = 4096,
	TICKS_PRINTED = 200,
};

struct state {
	uint64_t value;	  /* 0 if the key is absent */
	unsigned applied; /* a bit for each place in `open` */
};

struct checker {
	struct call *calls;
	const struct call *open[MAX_OPEN];
	struct state states[MAX_STATES];
	size_t state_count;
};

/* This is the specification. It changes the value as the call would, and returns the result. */
static int call_apply(const struct call *calls, const struct call *call, uint64_t *value)
{
	if (!*value && call->kind != CALL_WRITE)
		return -ENOENT;
	if (*value && call->if_absent)
		return -EEXIST;
	if (call->if_version && (!*value || call->if_version != calls[*value - 1].version))
		return -ESTALE;
	if (call->kind != CALL_GET)
		*value = call->kind == CALL_WRITE ? (uint64_t)(call - calls) + 1 : 0;
	return 0;
}

static bool call_has_found(const struct call *call)
{
	return call->kind == CALL_GET && !call->is_cut_off && !call->result;
}

static void state_add(struct checker *checker, struct state state)
{
	for (size_t at = 0; at < checker->state_count; at++)
		if (checker->states[at].value == state.value &&
		    checker->states[at].applied == state.applied)
			return;
	assert_true(checker->state_count < MAX_STATES);
	checker->states[checker->state_count++] = state;
}

/* The loop also visits the states that it adds. */
static void states_expand(struct checker *checker)
{
	for (size_t at = 0; at < checker->state_count; at++) {
		for (unsigned place = 0; place < MAX_OPEN; place++) {
			const struct call *call = checker->open[place];
			struct state next = checker->states[at];

			if (!call || next.applied & 1U << place)
				continue;

			int result = call_apply(checker->calls, call, &next.value);

			next.applied |= 1U << place;
			if (call->is_cut_off ||
			    (result == call->result &&
			     (!call_has_found(call) || call->value == next.value)))
				state_add(checker, next);
		}
	}
}

/* Finds a free place for NULL. */
static unsigned place_of(const struct checker *checker, const struct call *call)
{
	for (unsigned place = 0; place < MAX_OPEN; place++)
		if (checker->open[place] == call)
			return place;
	fail_msg("more than %d calls are open at once", MAX_OPEN);
}

/* Returns whether any state is left. */
static bool call_close(struct checker *checker, const struct call *call)
{
	unsigned place = place_of(checker, call);

	states_expand(checker);

	size_t count = checker->state_count;

	checker->state_count = 0;
	for (size_t at = 0; at < count; at++) {
		struct state state = checker->states[at];

		if (call->is_cut_off || state.applied & 1U << place)
			state_add(checker,
				  (struct state){ state.value, state.applied & ~(1U << place) });
	}
	checker->open[place] = NULL;
	return checker->state_count;
}

static int version_compare(const void *one, const void *other)
{
	uint64_t first = (*(struct call *const *)one)->version;
	uint64_t second = (*(struct call *const *)other)->version;

	return (first > second) - (first < second);
}

/* A value has one version, which is not 0 and which no other value of the key has. */
static const struct call *versions_check(struct call *calls, size_t count, uint32_t key)
{
	AUTO_FREE struct call **writes = calloc(count, sizeof(struct call *));
	size_t write_count = 0;

	assert_non_null(writes);
	for (struct call *call = calls; call < calls + count; call++) {
		if (!call->began || call->key != key || call->result)
			continue;
		if (call->kind == CALL_WRITE)
			writes[write_count++] = call;
		if (call->kind != CALL_DELETE && !call->is_cut_off && !call->version)
			return call;
		if (!call_has_found(call))
			continue;
		if (call->value - 1 >= count)
			return call;

		struct call *write = &calls[call->value - 1];

		write->version = write->version ?: call->version;
		if (write->version != call->version)
			return call;
	}
	qsort(writes, write_count, sizeof(struct call *), version_compare);
	for (size_t at = 1; at < write_count; at++)
		if (writes[at]->version && writes[at]->version == writes[at - 1]->version)
			return MAX(writes[at], writes[at - 1]);
	return NULL;
}

const struct call *history_check(struct call *calls, size_t count, uint32_t key)
{
	struct checker checker = { .calls = calls, .state_count = 1 };
	const struct call *culprit = versions_check(calls, count, key);
	uint32_t last = 0;

	for (size_t at = 0; at < count; at++)
		last = MAX(last, calls[at].ended);

	AUTO_FREE const struct call **events = calloc(last + 1, sizeof(struct call *));

	assert_non_null(events);
	for (const struct call *call = calls; call < calls + count; call++) {
		if (call->began && call->key == key) {
			assert_true(call->began < call->ended);
			events[call->began] = events[call->ended] = call;
		}
	}
	for (uint32_t tick = 1; tick <= last && !culprit; tick++) {
		const struct call *call = events[tick];

		if (call && tick == call->began)
			checker.open[place_of(&checker, NULL)] = call;
		else if (call && !call_close(&checker, call))
			culprit = call;
	}
	return culprit;
}

void history_print(const struct call *calls, size_t count, const struct call *culprit)
{
	static const char *const names[] = { "get", "write", "delete" };

	for (const struct call *call = calls; call < calls + count; call++)
		if (call->began && call->key == culprit->key && call->began < culprit->ended &&
		    call->ended + TICKS_PRINTED > culprit->ended)
			printf("%c call %td, ticks %u to %u: %s, if_version %" PRIu64
			       ", if_absent %d: %s, value %" PRIu64 ", version %" PRIu64 "\n",
			       call == culprit ? '>' : ' ', call - calls + 1, call->began,
			       call->ended, names[call->kind], call->if_version, call->if_absent,
			       call->is_cut_off ? "cut off" : strerror(-call->result), call->value,
			       call->version);
}

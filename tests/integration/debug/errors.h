/* What slubctl errors says. Each result is good until the next command. */
#pragma once

#include "tests/support/client.h"

#define DEBUGGED(...) slubd_start(ARGS("--size", "64M", "--hugepages", "off", __VA_ARGS__))

static inline uint64_t errors_count(const struct slubd *slubd, const char *key)
{
	return json_number(slubctl_json(slubd, ARGS("errors")), key);
}

/* Asserts that there is exactly one, of that kind. */
static inline json_object *only_fault(const struct slubd *slubd, const char *kind)
{
	json_object *errors = slubctl_json(slubd, ARGS("errors"));
	json_object *fault = json_object_array_get_idx(json_member(errors, "faults"), 0);

	assert_int_equal(json_number(errors, "fault_count"), 1);
	assert_string_equal(json_text(fault, "kind"), kind);
	return fault;
}

static inline json_object *actor_frame(json_object *actor, size_t depth)
{
	json_object *frame = json_object_array_get_idx(json_member(actor, "stack"), depth);

	assert_non_null(frame);
	return frame;
}

static inline int64_t json_signed(json_object *object, const char *key)
{
	return json_object_get_int64(json_member(object, key));
}

static inline size_t occurrences(const char *text, const char *part)
{
	size_t count = 0;

	for (; (text = strstr(text, part)); text++)
		count++;
	return count;
}

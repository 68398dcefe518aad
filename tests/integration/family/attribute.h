/* Reading and tuning one cache through slubctl. */
#pragma once

#include "tests/support/client.h"

/* A field of the message Cache, after a fresh count. `name` may be an alias. */
static inline uint64_t attribute(const struct slubd *slubd, const char *name, const char *field)
{
	assert_check_passes(slubd);
	return json_number(slubctl_json(slubd, ARGS("cache", "show", name)), field);
}

static inline uint64_t cache_slabs(const struct slubd *slubd, const char *name)
{
	assert_check_passes(slubd);
	return json_number(slubctl_json(slubd, ARGS("cache", "show", name, "slabs")), "slabs");
}

static inline void assert_slubctl_refuses(const struct slubd *slubd, const char *const *arguments,
					  int status, const char *cause)
{
	const struct output *output = slubctl_run(slubd, arguments);

	assert_contains(output->err, cause);
	assert_int_equal(output->status, status);
}

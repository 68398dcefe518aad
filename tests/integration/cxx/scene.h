/* The harness is C that C++ cannot include, so tests in C++ reach it through these calls. */
#pragma once

#include <stdint.h>
#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

struct scene_case {
	const char *name;
	void (*run)(void);
};

/* The test defines these. The cases end with zeros. scene_try() returns why one failed, or NULL. */
extern const struct scene_case scene_cases[];
const char *scene_try(void (*run)(void));

/* Starts a daemon whose heap must be all free at the end of the case, and returns its socket. */
const char *scene_start(const char *size);
/* Waits until the objects in the last daemon's heap, those that are only held included, take
 * `bytes`. */
void scene_await_bytes(uint64_t bytes);
uint64_t scene_bytes(void);

pid_t scene_fork(void);
void scene_join(pid_t child);

#ifdef __cplusplus
}
#endif

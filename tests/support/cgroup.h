/* Real cgroups, of v1 or v2, below the test's own. They go when the test ends. Without root, or
 * without the controller, making one skips the test. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

bool cgroup_is_v1(const char *controller);

/* These return directories: this process's cgroup, and the one below which new ones may be made. */
const char *cgroup_own(const char *controller);
const char *cgroup_home(const char *controller);

const char *cgroup_new(const char *parent);
const char *cgroup_with_memory(uint64_t limit);

const char *cgroup_memory_limit_file(const char *cgroup);
void cgroup_limit_set(const char *file, uint64_t value);

/* A `pid` of 0 is the caller. */
void cgroup_enter(const char *cgroup, pid_t pid);

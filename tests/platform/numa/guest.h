/* For the tests that run in tests/rigs/numa-guest, which has the table of its nodes. */
#pragma once

#include "tests/support/client.h"

unsigned cpu_of_node(int node);

/* The kernel's answer. */
int node_of(const void *address);

const uint64_t *word_of(slub_heap *heap, const void *address);

/* Moves to `cpu`, and asserts that small and large objects, a word and the list lie on `node`. */
void assert_placed(slub_heap *heap, unsigned cpu, int node);

/* The same for each node with memory, and that each serves the others on request. */
void assert_local_placement(struct slubd *slubd);

/* A node's field in meminfo. */
uint64_t node_number(const struct slubd *slubd, int node, const char *key);
const char *node_text(const struct slubd *slubd, int node, const char *key);

/* Asserts that the command succeeds, and returns its output. */
const char *shell(const char *command);

/* Sets the pools of 2 MiB pages for this test. */
void pools_offer(unsigned on_node_0, unsigned on_node_1, unsigned on_node_3);

/* A cgroup for this test, with one setting. Make it before its daemons. */
const char *cgroup_new(const char *file, const char *value);
void cgroup_set(const char *cgroup, const char *file, const char *value);
/* child_run() in the cgroup. */
void cgroup_run(const char *cgroup, void (*body)(void *context), void *context);

struct launch {
	const char *cgroup; /* or NULL */
	bool hides_cgroups;
	bool forbids_policies; /* mbind(), set_mempolicy() and get_mempolicy() give EPERM */
};

/* As slubd_start() and slubd_run(). */
struct slubd *guest_start(struct launch launch, const char *const *arguments);
const struct output *guest_run(const char *cgroup, const char *const *arguments);

/* Finds this process's cgroup for one controller, in v1 or v2, and reads small kernel files. */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* This stands for a number that is missing, or that the kernel shows as "max". */
#define KERNEL_NO_NUMBER UINT64_MAX

struct cgroup {
	char path[PATH_MAX]; /* empty if the cgroup is not visible */
	size_t top;	     /* the length of the mount point's path */
	bool v1;
};

/* This holds the text of a small file. It is empty if the file could not be read. */
struct kernel_text {
	char text[8192];
};

/* `root` is put before every path. It is "" except in tests. */
void cgroup_find(struct cgroup *cgroup, const char *root, const char *controller);
/* Moves to the parent. Returns false at the highest visible cgroup. */
bool cgroup_ascend(struct cgroup *cgroup);

/* Returns 0 or a negative errno. */
int kernel_read(struct kernel_text *out, const char *directory, const char *name);
/* Returns the number that follows `key` at the start of a line, or KERNEL_NO_NUMBER. */
uint64_t kernel_field(const struct kernel_text *text, const char *key);
/* Returns the number that a file starts with, or KERNEL_NO_NUMBER. */
uint64_t kernel_number(const char *directory, const char *name);

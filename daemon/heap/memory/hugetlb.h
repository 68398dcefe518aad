/* Checks whether the kernel's hugetlb pools can serve a heap, tells the operator what is missing,
 * and reserves pages. */
#pragma once

#include "base/failure.h"

#include <stdbool.h>

/* A need counts the pages that one arena requires from its node's pool. */
struct hugetlb_need {
	uint32_t node;
	uint64_t page_size;
	uint64_t unbacked;   /* pages that the arena's file does not hold yet */
	uint64_t unreserved; /* those of them that are not reserved for it either */
};

struct hugetlb_lack {
	int node; /* -1 where sysfs shows no nodes */
	uint64_t page_size;
	uint64_t pages;
	uint64_t pool; /* the node's nr_hugepages */
};

/* Returns 0 if the pools and the daemon's cgroup have room for all `needs`, or -ENOMEM. */
int hugetlb_check(const struct hugetlb_need *needs, uint32_t count, struct failure *failure);

/* Describes the missing pages of each node, which must be of one size, and the command that adds
 * them. Returns false if the text does not fit in `failure`. */
bool hugetlb_describe(const struct hugetlb_lack *lacks, uint32_t count, struct failure *failure);

/* Returns whether the machine's pool has any pages of that size, free or not. */
bool hugetlb_pool_exists(uint64_t page_size);

/* Reserves `need->unreserved` pages for the file, from page `first` on, without faulting them in.
 * The kernel counts reservations for the machine, not for a node. */
int hugetlb_reserve(int fd, const struct hugetlb_need *need, uint64_t first,
		    struct failure *failure);

/* Backs the file's first page, to detect a limit that hugetlb_check() cannot see. */
int hugetlb_try_page(int fd, const struct hugetlb_need *need, struct failure *failure);

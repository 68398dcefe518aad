/* The kernel's pools of hugetlb pages: whether they can serve a heap, what to tell the operator if
 * not, and setting pages aside. */
#pragma once

#include "base/failure.h"

#include <stdbool.h>

/* What one arena wants of its node's pool, in pages. */
struct hugetlb_need {
	uint32_t node;
	uint64_t page_size;
	uint64_t unbacked;   /* that its file does not hold yet */
	uint64_t unreserved; /* of those, the ones that are not set aside for it either */
};

struct hugetlb_lack {
	int node; /* -1 where sysfs shows no nodes */
	uint64_t page_size;
	uint64_t pages;
	uint64_t pool; /* the node's nr_hugepages */
};

/* Returns 0 if the pools and the daemon's cgroup have room for all `needs`, or -ENOMEM. */
int hugetlb_check(const struct hugetlb_need *needs, uint32_t count, struct failure *failure);

/* Names each lack, all of one page size, and the command that ends them. Returns false if that
 * does not fit. */
bool hugetlb_describe(const struct hugetlb_lack *lacks, uint32_t count, struct failure *failure);

/* Whether anyone has put pages of that size into the machine's pool. */
bool hugetlb_pool_exists(uint64_t page_size);

/* Sets the need's unreserved pages aside for the file, from page `first` on, without clearing them.
 * The kernel counts reservations for the machine, not for a node. */
int hugetlb_reserve(int fd, const struct hugetlb_need *need, uint64_t first,
		    struct failure *failure);

/* Backs the file's first page, which finds out a limit that hugetlb_check() cannot see. */
int hugetlb_try_page(int fd, const struct hugetlb_need *need, struct failure *failure);

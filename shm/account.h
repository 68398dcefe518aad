/* Accounts count the bytes of a client or a program that has a quota. client/alloc/quota.c has the
 * protocol. Every function here is safe on a damaged control file. */
#pragma once

#include "shm/view.h"
#include "shm/word.h"

/* Both sums only rise, and wrap around. The usage is their difference. */
struct turnover {
	uint64_t charged;
	uint64_t released;
};

static inline int64_t turnover_usage(struct turnover turnover)
{
	return (int64_t)(turnover.charged - turnover.released);
}

/* In this order, a change between the two loads can only make the usage seem lower. */
static inline struct turnover account_read(const struct shm_account *account)
{
	uint64_t charged = load_acquire(&account->charged);

	return (struct turnover){ charged, load_acquire(&account->released) };
}

static inline void account_charge(struct shm_account *account, uint64_t bytes)
{
	if (account)
		__atomic_add_fetch(&account->charged, bytes, __ATOMIC_RELEASE);
}

static inline void account_release(struct shm_account *account, uint64_t bytes)
{
	if (account)
		__atomic_add_fetch(&account->released, bytes, __ATOMIC_RELEASE);
}

/* Whether an object with this word counts toward its client's quota. One that is being freed does
 * not, unless a bulk free may yet undo that. */
static inline bool word_is_charged(uint64_t word)
{
	return word_names_client(word) &&
	       (word_kind(word) != HOLDER_FREEING || word & HOLDER_CLAIMED);
}

/* Returns the account that an object with this word counts toward, or NULL if no quota applies. */
static inline struct shm_account *account_of(const struct shm_view *view, uint64_t word)
{
	uint32_t id = word_id(word);
	struct shm_account *account = NULL;

	if (word_kind(word) == HOLDER_HEAP && id < load_acquire(&view->limits->programs))
		account = &view->programs[id].account;
	else if (word_is_charged(word) &&
		 id % SHM_MAX_CLIENTS < load_acquire(&view->limits->clients) &&
		 word_id(load_relaxed(&view_client(view, id)->owner)) == id)
		account = &view_client(view, id)->account;
	return account && load_relaxed(&account->quota) ? account : NULL;
}

/* Returns the bytes that a walk proves missing from an account, or as a negative number those that
 * it has too many, given the turnover before and after. The walk may have missed what was charged
 * meanwhile and included what was released, so only a usage beyond those bounds is wrong. Even
 * then, a change of hands that is under way may be the cause. */
static inline int64_t account_error(struct turnover before, struct turnover after, uint64_t counted)
{
	int64_t missing = (int64_t)(counted - (after.charged - before.released));
	int64_t surplus = (int64_t)(before.charged - after.released - counted);

	return missing > 0 ? missing : -MAX(surplus, 0);
}

static inline void account_correct(struct shm_account *account, int64_t error)
{
	if (error > 0)
		account_charge(account, (uint64_t)error);
	else if (error < 0)
		account_release(account, (uint64_t)-error);
}

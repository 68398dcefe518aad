#include "daemon/report/account.h"

#include "base/macros.h"
#include "daemon/util/thread.h"

#include <pwd.h>
#include <stdbool.h>
#include <stdio.h>

#define REFRESH_AFTER (600 * SECOND)

enum {
	MAX_ACCOUNTS = 4096,
	MAX_PROBES = 64,
	ENTRY_BYTES = 16 << 10,
};

struct account {
	uid_t uid;
	bool used;
	bool wanted; /* of the resolver */
	bool answered;
	int64_t asked_at;
	struct account_name name;
};

/* It lasts as long as the process, since a resolver that is stuck cannot be joined. */
static struct {
	pthread_mutex_t lock;
	pthread_cond_t answered;
	bool resolving;
	struct account all[MAX_ACCOUNTS];
} accounts = { .lock = PTHREAD_MUTEX_INITIALIZER, .answered = PTHREAD_COND_INITIALIZER };

static struct account_name digits_of(uid_t uid)
{
	struct account_name name;

	snprintf(name.text, sizeof(name.text), "%u", uid);
	return name;
}

/* Leaves `name` alone if the service fails. */
static void name_resolve(uid_t uid, struct account_name *name)
{
	char strings[ENTRY_BYTES];
	struct passwd entry, *found;

	if (getpwuid_r(uid, &entry, strings, sizeof(strings), &found))
		return;
	if (found)
		snprintf(name->text, sizeof(name->text), "%s", found->pw_name);
	else
		*name = digits_of(uid);
}

static void *accounts_resolve(void *context)
{
	pthread_mutex_lock(&accounts.lock);
	for (size_t at = 0, idle = 0; idle < MAX_ACCOUNTS; at = (at + 1) % MAX_ACCOUNTS, idle++) {
		struct account *account = &accounts.all[at];

		if (!account->wanted)
			continue;

		struct account_name name = account->name;

		pthread_mutex_unlock(&accounts.lock);
		name_resolve(account->uid, &name);
		pthread_mutex_lock(&accounts.lock);
		account->name = name;
		account->wanted = false;
		account->answered = true;
		pthread_cond_broadcast(&accounts.answered);
		idle = 0;
	}
	accounts.resolving = false;
	pthread_mutex_unlock(&accounts.lock);
	return context;
}

/* NULL if there is no room for it. */
static struct account *account_find(uid_t uid)
{
	for (size_t probe = 0; probe < MAX_PROBES; probe++) {
		struct account *account = &accounts.all[(uid + probe * probe) % MAX_ACCOUNTS];

		if (!account->used)
			*account = (struct account){ .uid = uid,
						     .used = true,
						     .wanted = true,
						     .asked_at = clock_now(),
						     .name = digits_of(uid) };
		if (account->uid == uid)
			return account;
	}
	return NULL;
}

static void account_await(struct account *account, int64_t deadline)
{
	pthread_t thread;

	if (!account->wanted && clock_now() - account->asked_at > REFRESH_AFTER) {
		account->wanted = true;
		account->asked_at = clock_now();
	}
	if (account->wanted && !accounts.resolving &&
	    thread_start(&thread, NULL, -1, accounts_resolve, NULL) == 0) {
		accounts.resolving = true;
		pthread_detach(thread);
	}

	struct timespec until = clock_timespec(MIN(deadline, account->asked_at + ACCOUNT_PATIENCE));

	while (!account->answered &&
	       !pthread_cond_clockwait(&accounts.answered, &accounts.lock, CLOCK_MONOTONIC, &until))
		;
}

struct account_name account_name(uid_t uid, int64_t deadline)
{
	pthread_mutex_lock(&accounts.lock);

	struct account *account = account_find(uid);

	if (account)
		account_await(account, deadline);

	struct account_name name = account ? account->name : digits_of(uid);

	pthread_mutex_unlock(&accounts.lock);
	return name;
}

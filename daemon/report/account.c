#include "daemon/report/account.h"

#include "base/clock.h"
#include "base/macros.h"
#include "daemon/util/worker.h"

#include <errno.h>
#include <pwd.h>
#include <stdio.h>

#define FIRST_LOOKUP_TIMEOUT (100 * MILLISECOND)
#define REFRESH_AFTER (600 * SECOND)

enum {
	MAX_ACCOUNTS = 4096,
	MAX_PROBES = 64,
	ENTRY_BYTES = 16 << 10,
};

struct account {
	struct accounts *accounts; /* NULL in an unused slot */
	uid_t uid;
	bool answered;
	int64_t asked_at;
	struct account_name name;
	bool submitted; /* only the event loop uses this */
	struct task lookup;
};

struct accounts {
	struct worker worker;
	pthread_mutex_t lock; /* for the rest */
	pthread_cond_t answered;
	bool in_service; /* the worker is inside the name service */
	bool stopping;
	struct account all[MAX_ACCOUNTS];
};

static struct account_name digits_of(uid_t uid)
{
	struct account_name name;

	snprintf(name.text, sizeof(name.text), "%u", uid);
	return name;
}

/* The name stays as it is if the service fails. A worker without a thread runs this on the event
 * loop, which must not risk the service. */
static void lookup_run(void *context)
{
	struct account *account = context;
	struct accounts *accounts = account->accounts;
	char strings[ENTRY_BYTES];
	struct passwd entry, *found;

	pthread_mutex_lock(&accounts->lock);
	if (accounts->worker.has_thread && !accounts->stopping) {
		accounts->in_service = true;
		pthread_mutex_unlock(&accounts->lock);

		int error = getpwuid_r(account->uid, &entry, strings, sizeof(strings), &found);

		pthread_mutex_lock(&accounts->lock);
		accounts->in_service = false;
		if (!error && found)
			snprintf(account->name.text, sizeof(account->name.text), "%s",
				 found->pw_name);
		else if (!error)
			account->name = digits_of(account->uid);
		account->answered = true;
		pthread_cond_broadcast(&accounts->answered);
	}
	pthread_mutex_unlock(&accounts->lock);
}

static void lookup_done(void *context)
{
	((struct account *)context)->submitted = false;
}

/* Returns the account's slot, or else an unused one, or NULL if there is no room for it. */
static struct account *account_find(struct accounts *accounts, uid_t uid)
{
	for (size_t probe = 0; probe < MAX_PROBES; probe++) {
		struct account *account = &accounts->all[(uid + probe * probe) % MAX_ACCOUNTS];

		if (!account->accounts || account->uid == uid)
			return account;
	}
	return NULL;
}

void accounts_look_up(struct accounts *accounts, uid_t uid)
{
	struct account *account = account_find(accounts, uid);

	if (!account || account->submitted)
		return;
	pthread_mutex_lock(&accounts->lock);
	if (!account->accounts)
		*account = (struct account){
			.accounts = accounts,
			.uid = uid,
			.asked_at = clock_now(),
			.name = digits_of(uid),
			.lookup = { .run = lookup_run, .done = lookup_done, .context = account },
		};
	account->submitted = !account->answered || clock_now() - account->asked_at > REFRESH_AFTER;
	if (account->submitted && account->answered)
		account->asked_at = clock_now();
	pthread_mutex_unlock(&accounts->lock);
	if (account->submitted)
		worker_submit(&accounts->worker, &account->lookup);
}

struct account_name accounts_name(struct accounts *accounts, uid_t uid)
{
	struct account_name name = digits_of(uid);

	pthread_mutex_lock(&accounts->lock);

	const struct account *account = account_find(accounts, uid);

	if (account && account->accounts) {
		struct timespec until = clock_timespec(account->asked_at + FIRST_LOOKUP_TIMEOUT);

		while (!account->answered &&
		       !pthread_cond_clockwait(&accounts->answered, &accounts->lock,
					       CLOCK_MONOTONIC, &until))
			;
		name = account->name;
	}
	pthread_mutex_unlock(&accounts->lock);
	return name;
}

int accounts_new(struct accounts **accountsp, struct event_base *events)
{
	struct accounts *accounts = calloc(1, sizeof(*accounts));

	*accountsp = accounts;
	if (!accounts)
		return -ENOMEM;
	pthread_mutex_init(&accounts->lock, NULL);
	pthread_cond_init(&accounts->answered, NULL);
	return worker_init(&accounts->worker, events, "accounts");
}

/* A worker that is inside the name service cannot be joined. It keeps its memory, and both end with
 * the process. */
void accounts_free(struct accounts *accounts)
{
	if (!accounts)
		return;
	pthread_mutex_lock(&accounts->lock);
	accounts->stopping = true;

	bool is_stuck = accounts->in_service;

	pthread_mutex_unlock(&accounts->lock);
	if (is_stuck)
		return;
	worker_deinit(&accounts->worker);
	free(accounts);
}

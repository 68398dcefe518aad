/* The names of accounts, with a name service that answers only when it is let. */
#include "daemon/report/account.h"
#include "tests/support/support.h"

#include <event2/event.h>
#include <pwd.h>

enum {
	SLOW = 1001,
	UNKNOWN = 1002,
	COLLIDING = SLOW + 4096,
};

static bool may_answer;
static unsigned questions;

/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name,readability-non-const-parameter)
 */
int getpwuid_r(uid_t uid, struct passwd *entry, char *strings, size_t size, struct passwd **found)
{
	(void)strings, (void)size;
	__atomic_fetch_add(&questions, 1, __ATOMIC_SEQ_CST);
	wait_until(load_acquire(&may_answer));
	entry->pw_name = uid == SLOW ? "slow" : "other";
	*found = uid == UNKNOWN ? NULL : entry;
	return 0;
}

static struct event_base *events;
static struct accounts *accounts;

static void accounts_start(void)
{
	store_release(&may_answer, false);
	store_release(&questions, 0);
	events = event_base_new();
	assert_int_equal(accounts_new(&accounts, events), 0);
}

static bool is_named(uid_t uid, const char *name)
{
	event_base_loop(events, EVLOOP_NONBLOCK);
	accounts_look_up(accounts, uid);
	return strcmp(accounts_name(accounts, uid).text, name) == 0;
}

static void test_account_is_a_number_until_the_service_answers(void)
{
	accounts_start();
	assert_true(is_named(SLOW, "1001"));
	assert_true(is_named(UNKNOWN, "1002"));
	store_release(&may_answer, true);
	wait_until(is_named(SLOW, "slow"));
	wait_until(is_named(COLLIDING, "other"));
	wait_until(load_acquire(&questions) == 3);
	assert_true(is_named(UNKNOWN, "1002"));
	assert_true(is_named(SLOW, "slow"));
	assert_int_equal(load_acquire(&questions), 3);
	accounts_free(accounts);
	event_base_free(events);
}

/* If accounts_free() waited, the service would run out of time and fail the test. */
static void test_account_service_that_hangs_does_not_hold_up_the_stop(void)
{
	accounts_start();
	assert_true(is_named(SLOW, "1001"));
	wait_until(load_acquire(&questions) == 1);
	accounts_free(accounts);
	event_base_free(events);
	store_release(&may_answer, true);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_account_is_a_number_until_the_service_answers),
		TEST(test_account_service_that_hangs_does_not_hold_up_the_stop),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

/* The names of accounts, with a name service that answers only when it is let. */
#include "daemon/report/account.h"
#include "tests/support/support.h"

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

static bool is_named(uid_t uid, const char *name)
{
	return strcmp(account_name(uid, clock_now() + PATIENCE).text, name) == 0;
}

static void test_account_is_a_number_until_the_service_answers(void)
{
	assert_true(is_named(SLOW, "1001"));
	assert_true(is_named(UNKNOWN, "1002"));
	store_release(&may_answer, true);
	wait_until(is_named(SLOW, "slow"));
	wait_until(is_named(COLLIDING, "other"));
	wait_until(load_acquire(&questions) == 3);
	assert_true(is_named(UNKNOWN, "1002"));
	assert_true(is_named(SLOW, "slow"));
	assert_int_equal(load_acquire(&questions), 3);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_account_is_a_number_until_the_service_answers),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

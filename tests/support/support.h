/* The harness of the tests that use a real daemon and real processes:
 *
 *	static void test_something(void)
 *	{
 *		struct slubd *slubd = slubd_start(ARGS("--size", "64M"));
 *		slub_heap *heap = slubd_connect(slubd);
 *		...
 *		slub_disconnect(heap);
 *		assert_heap_all_free(slubd);
 *	}
 *
 *	int main(int argc, char **argv)
 *	{
 *		const struct CMUnitTest tests[] = { TEST(test_something) };
 *
 *		support_init(&argc, argv);
 *		return support_run(argv[1], tests);
 *	}
 *
 * Daemons, children, directories and shared memory go away when the test ends, however it ends.
 * A function here that cannot do its job fails the test. Call them from the main thread. */
#pragma once

#include "tests/support/child.h"
#include "tests/support/command.h"
#include "tests/support/random.h"
#include "tests/support/runner.h"
#include "tests/support/slubd.h"
#include "tests/support/system.h"
#include "tests/support/temp.h"

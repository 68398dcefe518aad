/* A program that loads libslub at run time, and unloads it. It does not link the library. */
#include "tests/support/support.h"

#include <dlfcn.h>

#define CALL(library, name) ((__typeof__(&(name)))symbol(library, #name))

static void *symbol(void *library, const char *name)
{
	void *address = dlsym(library, name);

	assert_non_null(address);
	return address;
}

static void *library_open(void)
{
	void *library = dlopen(test_variable("LIBSLUB"), RTLD_NOW);

	if (!library)
		fail_msg("%s", dlerror());
	return library;
}

static void exit_at_once(void *unused)
{
	(void)unused;
}

static void use_and_unload(void *context)
{
	struct slubd *slubd = context;

	assert_null(dlopen(test_variable("LIBSLUB"), RTLD_NOW | RTLD_NOLOAD));

	void *library = library_open();
	slub_heap *heap = CALL(library, slub_connect)(slubd->socket, 0);

	assert_non_null(heap);

	void *kept = CALL(library, slub_alloc)(heap, 1024, 0);

	for (unsigned round = 0; round < 20; round++) {
		for (int i = 0; i < 100; i++)
			assert_int_equal(CALL(library, slub_free)(
						 heap, CALL(library, slub_alloc)(heap, 64, 0)),
					 0);
		assert_int_equal(dlclose(library), 0);
		/* The kernel now follows the thread's pointer to its last sequence, and fork() runs
		 * the handlers that are registered. */
		cpu_pin(round);
		child_run(exit_at_once, NULL);
		library = library_open();
	}
	assert_int_equal(slubd_active_bytes(slubd), 1024);
	assert_int_equal(CALL(library, slub_free)(heap, kept), 0);
	CALL(library, slub_disconnect)(heap);
	assert_int_equal(dlclose(library), 0);
	cpu_pin(0);
}

static void test_dlclose_harms_neither_the_process_nor_its_objects(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "8M"));

	child_run(use_and_unload, slubd);
	assert_heap_all_free(slubd);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_dlclose_harms_neither_the_process_nor_its_objects),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

/* Linux's own tools read slabinfo. Needs procps, and root for a private mount. */
#include "tests/support/wire.h"

#include <sched.h>
#include <sys/mount.h>

/* The numbers on the line of `text` that has `name`; returns how many there are, up to 8. */
static size_t line_numbers(const char *text, const char *name, uint64_t numbers[static 8])
{
	const char *at = strstr(text, name);
	size_t count = 0;

	assert_contains(text, name);
	while (at > text && at[-1] != '\n')
		at--;
	while (count < 8 && *(at += strcspn(at, "0123456789\n")) >= '0') {
		numbers[count++] = strtoull(at, NULL, 10);
		at += strspn(at, "0123456789.");
	}
	return count;
}

static void read_with_procps(void *path)
{
	uint64_t numbers[8] = { 0 };

	must(unshare(CLONE_NEWNS));
	must(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL));
	must(mount(path, "/proc/slabinfo", NULL, MS_BIND, NULL));
	setenv("LC_ALL", "C", 1);

	/* Num, Total, Size, Pages */
	const char *text = command_run(ARGS("vmstat", "-m"), NULL)->out;

	assert_int_equal(line_numbers(text, "widget", numbers), 4);
	assert_int_equal(numbers[0], 1000);
	assert_int_equal(numbers[2], 2048);

	/* OBJS, ACTIVE, USE, OBJ SIZE, SLABS, OBJ/SLAB, CACHE SIZE */
	text = command_run(ARGS("slabtop", "--once"), NULL)->out;
	assert_int_equal(line_numbers(text, "widget", numbers), 7);
	assert_int_equal(numbers[1], 1000);
	assert_int_equal(numbers[3], 2);
	assert_int_equal(numbers[0], numbers[4] * numbers[5]);
	assert_int_equal(line_numbers(text, "kmalloc-large", numbers), 7);
	assert_int_equal(numbers[1], 2);
	assert_int_equal(numbers[3], 2048);
}

static void test_procps_reads_slabinfo(void)
{
	if (geteuid())
		skip_because("it needs root");

	struct slubd *slubd = slubd_start(ARGS(SMALL_HEAP));
	slub_heap *heap = slubd_connect(slubd);
	slub_cache *cache = slub_cache_create(heap, "widget", 2048, 0, 0, NULL);
	char *path = text_format("%s/slabinfo", slubd->directory);

	for (int count = 0; count < 1000; count++)
		assert_non_null(slub_cache_alloc(cache, 0));
	assert_non_null(slub_alloc(heap, MIB, 0));
	assert_non_null(slub_alloc(heap, 3 * MIB, 0));
	assert_check_passes(slubd);
	file_write(path, "%s", slubctl_run(slubd, ARGS("slabinfo"))->out);
	child_run(read_with_procps, path);
	slub_disconnect(heap);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_procps_reads_slabinfo),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

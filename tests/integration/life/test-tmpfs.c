/* A --backing-dir that runs out of space, on a tmpfs in a mount namespace of the test's own. */
#include "tests/support/client.h"
#include "tests/support/mount.h"

#include <fcntl.h>
#include <sys/mount.h>

static struct slubd *slubd_on_tmpfs(const char *size)
{
	const char *path = mount_new("tmpfs", text_format("size=%s,mode=0700", size));
	struct slubd *slubd = slubd_new();

	slubd->backing_dir = path;
	return slubd;
}

/* Takes all the space but `spare` bytes, until the descriptor is closed. */
static int ballast_new(const struct slubd *slubd, off_t spare)
{
	static const char page[4096];
	int fd = must(open(slubd->backing_dir, O_TMPFILE | O_WRONLY | O_CLOEXEC, 0600));
	off_t size = 0;

	while (write(fd, page, sizeof(page)) > 0)
		size += (off_t)sizeof(page);
	assert_int_equal(errno, ENOSPC);
	must(ftruncate(fd, MAX(size - spare, 0)));
	return fd;
}

static uint64_t bytes_to_be_had(slub_heap *heap, size_t size)
{
	size_t count;

	chain_free(heap, chain_fill(heap, NULL, size, &count));
	if (!count)
		fail_msg("no object of %zu bytes: %s", size, slub_last_error());
	return count * size;
}

static void test_heap_larger_than_its_tmpfs_is_enomem(void)
{
	struct slubd *slubd = slubd_on_tmpfs("24M");

	slubd_launch(slubd, ARGS("--size", "64M"));

	slub_heap *heap = client_new(expect_all_free(slubd));

	/* Small objects need as much again for their words. */
	assert_in_range(bytes_to_be_had(heap, 8), 4 * MIB, 12 * MIB);
	assert_in_range(bytes_to_be_had(heap, 4096), 4 * MIB, 24 * MIB);
	assert_in_range(bytes_to_be_had(heap, MIB), 4 * MIB, 24 * MIB);
	assert_fails(slub_alloc(heap, 32 * MIB, 0), ENOMEM, "full");
	must(mount("tmpfs", slubd->backing_dir, "tmpfs", MS_REMOUNT, "size=96M"));
	assert_int_equal(bytes_to_be_had(heap, 4096), 64 * MIB);

	/* Now the metadata is there, and only pages for objects are missing. */
	slubctl_json(slubd, ARGS("shrink", "--release"));

	int ballast = ballast_new(slubd, 9 * MIB);

	assert_in_range(bytes_to_be_had(heap, 4096), 6 * MIB, 9 * MIB);
	close(ballast);
}

static void test_a_refused_object_does_not_keep_the_tmpfs_full(void)
{
	struct slubd *slubd = slubd_on_tmpfs("24M");

	slubd_launch(slubd, ARGS("--size", "64M"));

	slub_heap *heap = client_new(expect_all_free(slubd));

	assert_fails(slub_alloc(heap, 32 * MIB, 0), ENOMEM, "full");
	wait_until(slubd_meminfo(slubd, "backed_bytes") == 0);
	got(slub_alloc(heap, 64, 0));
}

static void test_an_emptied_heap_serves_small_objects_without_a_hole(void)
{
	struct slubd *slubd = slubd_on_tmpfs("64M");

	slubd_launch(slubd, NULL);

	slub_heap *heap = client_new(expect_all_free(slubd));
	uint64_t bytes = bytes_to_be_had(heap, MIB);

	assert_in_range(bytes, 52 * MIB, 64 * MIB);
	assert_int_equal(bytes_to_be_had(heap, 64), bytes);
	assert_int_equal(slubd_meminfo(slubd, "backed_bytes"), bytes);
}

static void test_idle_blocks_make_way_for_metadata(void)
{
	struct slubd *slubd = slubd_on_tmpfs("32M");

	slubd_launch(slubd, ARGS("--size", "64M"));

	slub_heap *heap = client_new(expect_all_free(slubd));

	bytes_to_be_had(heap, MIB);
	slubd_shrink(slubd);

	int ballast = ballast_new(slubd, 0);
	slub_channel *channel = got(slub_channel_open(heap, "wide", 1 << 18));

	assert_in_range(bytes_to_be_had(heap, 16), 10 * MIB, 20 * MIB);
	slub_channel_close(channel);
	close(ballast);
}

static void assert_works_or_lacks_space(bool worked)
{
	if (!worked && errno != ENOMEM && errno != ENOSPC)
		fail_msg("%m: %s", slub_last_error());
}

/* Each of these needs a page of some table sooner or later. */
static void use_every_table(const struct slubd *slubd, slub_heap *heap, void *object,
			    unsigned round)
{
	slub_heap *newcomer = slub_connect(slubd->socket, 0);

	assert_works_or_lacks_space(newcomer);
	if (newcomer)
		defer((void (*)(void *))slub_disconnect, newcomer);
	for (unsigned i = 0; i < 8; i++) {
		const char *name = text_format("%u-%u", round, i);
		slub_cache *cache = slub_cache_create(heap, name, 8U << i, 0, 0, NULL);

		assert_works_or_lacks_space(cache);
		cpu_pin(i);
		if (cache)
			assert_works_or_lacks_space(slub_cache_alloc(cache, 0));
		errno = -slub_publish(heap, name, object);
		assert_works_or_lacks_space(!errno);
	}
}

static void test_full_tmpfs_is_an_error_in_every_call(void)
{
	struct slubd *slubd = slubd_on_tmpfs("16M");

	slubd_launch(slubd, ARGS("--size", "64M"));

	slub_heap *heap = client_new(expect_all_free(slubd));
	void *object = stamped_new(heap, 64, 0, 1);

	for (unsigned round = 0; round < 60; round++) {
		int ballast = ballast_new(slubd, round % 3 ? 0 : round * 4096);

		use_every_table(slubd, heap, object, round);
		close(ballast);
	}

	int ballast = ballast_new(slubd, 0);

	/* Bad input leads to parts of the tables that were never backed. */
	for (uint64_t i = 1; i < 4000; i++) {
		assert_true(slub_free(heap, (char *)object + i * 64 * KIB + 1) < 0);
		assert_fails(slub_peek(heap, i << 44 | i << 12), ESTALE, "ref");
		assert_fails(slub_give(heap, object, (slub_owner)(4000 + i)), EINVAL, "connected");
	}
	assert_check_passes(slubd);
	slubd_restart(slubd);
	assert_check_passes(slubd);
	close(ballast);
	assert_true(stamp_holds(object, 64, 1));
	assert_ok(slub_free(heap, object));
}

static void test_daemon_that_finds_no_space_says_so_and_starts_once_there_is(void)
{
	struct slubd *slubd = slubd_on_tmpfs("16M");

	for (off_t spare = 0; spare <= 8192; spare += 4096) {
		int ballast = ballast_new(slubd, spare);
		const struct output *output = slubd_run(slubd, ARGS("--size", "8M"));

		assert_int_equal(output->status, 1);
		assert_true(strstr(output->err, "full") || strstr(output->err, "No space"));
		close(ballast);
	}
	slubd_launch(slubd, ARGS("--size", "8M"));
	assert_int_equal(bytes_to_be_had(client_new(slubd), 4096), 8 * MIB);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_heap_larger_than_its_tmpfs_is_enomem),
		TEST(test_a_refused_object_does_not_keep_the_tmpfs_full),
		TEST(test_an_emptied_heap_serves_small_objects_without_a_hole),
		TEST(test_idle_blocks_make_way_for_metadata),
		TEST(test_full_tmpfs_is_an_error_in_every_call),
		TEST(test_daemon_that_finds_no_space_says_so_and_starts_once_there_is),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

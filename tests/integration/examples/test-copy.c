/* examples/copy.c */
#include "tests/integration/examples/party.h"

#include <fcntl.h>
#include <liburing.h>
#include <linux/capability.h>
#include <linux/magic.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/vfs.h>
#include <unistd.h>

enum {
	BLOCK_BYTES = 28 * 1024,
	DEPTH = 8,
	JOB_BYTES = 32
};
enum {
	READER,
	WRITER,
	PARTIES
};

static struct slubd *slubd;
static struct party parties[PARTIES];
static const char *source, *target;

static void copier_prepare(void)
{
	const char *directory = temp_dir(); /* on a disk, for O_DIRECT */
	struct io_uring ring;

	if (io_uring_queue_init(1, &ring, 0))
		skip_because("io_uring is forbidden here");
	io_uring_queue_exit(&ring);
	slubd = example_slubd_start(
		ARGS("--size", "64M", "--hugepages", "off", "--dma-quarantine", "1"));
	source = text_format("%s/source", directory);
	target = text_format("%s/target", directory);
}

static void file_fill(const char *path, size_t size, uint64_t *random)
{
	static uint64_t words[BLOCK_BYTES / sizeof(uint64_t)];
	int fd = must(open(path, O_WRONLY | O_CREAT | O_TRUNC, 0600));

	while (size) {
		for (size_t at = 0; at < ARRAY_SIZE(words); at++)
			words[at] = random_next(random);
		size -= (size_t)must(write(fd, words, MIN(size, sizeof(words))));
	}
	close(fd);
}

static void copier_start(void)
{
	static const char *from[] = { "from", NULL, NULL }, *to[] = { "to", NULL, NULL };

	from[1] = source;
	to[1] = target;
	parties[READER] = (struct party){ .arguments = from };
	parties[WRITER] = (struct party){ .arguments = to };
	party_start(&parties[READER]);
	party_start(&parties[WRITER]);
}

static void assert_copy_is_right(void)
{
	const struct output *output = command_run(ARGS("cmp"), ARGS(source, target));

	if (output->status)
		fail_msg("%s%s", output->out, output->err);
}

/* It fails while a buffer is quarantined, and for ever if one has leaked. */
static void copier_clear(void)
{
	wait_until(!command_run(ARGS(test_variable("EXAMPLE")), ARGS("clear"))->status);
	assert_heap_all_free(slubd);
}

static void target_flip(off_t offset)
{
	int fd = must(open(target, O_RDWR));
	uint8_t byte;

	assert_int_equal(pread(fd, &byte, 1, offset), 1);
	byte = (uint8_t)~byte;
	assert_int_equal(pwrite(fd, &byte, 1, offset), 1);
	close(fd);
}

/* Returns the kills. A byte is flipped before each, where the writer is done. If that block were
 * copied a second time, flipping the byte back would spoil it. */
static size_t copy_disturb(uint64_t *random)
{
	off_t flipped[64];
	uint64_t size = DEPTH * BLOCK_BYTES;
	size_t kills = 0;

	copier_start();
	while (kills < ARRAY_SIZE(flipped)) {
		wait_until(parties_have_ended(parties, PARTIES) || file_size(target) > size);
		size = file_size(target);
		if (size == file_size(source) || parties_have_ended(parties, PARTIES))
			break;
		flipped[kills] = (off_t)(size - DEPTH * BLOCK_BYTES - 1);
		target_flip(flipped[kills++]);
		parties_disturb(parties, PARTIES, slubd, random, 500);
	}
	parties_join(parties, PARTIES);
	for (size_t at = 0; at < kills; at++)
		target_flip(flipped[at]);
	return kills;
}

static void test_the_copy_is_right_whoever_is_killed(void)
{
	uint64_t random = random_seed(1);

	copier_prepare();
	file_fill(source, 48 * MIB + 123, &random);
	for (size_t kills = 0, copies = 0; kills < 30; copies++) {
		assert_true(copies < 30);
		kills += copy_disturb(&random);
		printf("%zu kills\n", kills);
		assert_copy_is_right();
		copier_clear();
		must(unlink(target));
	}
}

static void test_any_size_replaces_a_longer_file(void)
{
	const size_t sizes[] = { 0, 1, BLOCK_BYTES, 4 * DEPTH * BLOCK_BYTES - 1 };
	uint64_t random = 1;

	copier_prepare();
	for (size_t at = 0; at < ARRAY_SIZE(sizes); at++) {
		file_fill(source, sizes[at], &random);
		file_fill(target, sizes[at] + 5000, &random);
		copier_start();
		parties_join(parties, PARTIES);
		assert_copy_is_right();
		copier_clear();
	}
}

static void test_it_does_not_go_on_with_other_files(void)
{
	uint64_t random = 1;

	copier_prepare();
	example_expect(1, "No such file", ARGS("from", source));
	example_expect(1, "not a regular file", ARGS("from", slubd->directory));
	file_fill(source, 100, &random);
	copier_start();
	parties_join(parties, PARTIES);
	example_expect(1, "another copy", ARGS("from", target));
	example_expect(1, "another copy", ARGS("to", source));
	must(truncate(target, 99));
	example_expect(1, "has lost what was written", ARGS("to", target));
	copier_clear();
}

static void test_it_registers_its_buffers(void)
{
	uint64_t random = 1;
	struct statfs backing;

	copier_prepare();
	must(statfs(slubd->backing_dir, &backing));
	if (backing.f_type != TMPFS_MAGIC || geteuid())
		skip_because("registering needs a heap on tmpfs, and may need root");
	file_fill(source, 100, &random);
	parties[READER] = (struct party){ .arguments = ARGS("from", source) };
	party_start(&parties[READER]);
	assert_string_equal(command_run(ARGS(test_variable("EXAMPLE")), ARGS("to", target))->err,
			    "");
	parties_join(&parties[READER], 1);
	copier_clear();
}

static void copy_with_little_locked_memory(void *context)
{
	(void)context;
	prctl(PR_CAPBSET_DROP, CAP_IPC_LOCK); /* only root can, and only root has it */
	must(setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){ MIB, MIB }));
	parties[READER] = (struct party){ .arguments = ARGS("from", source) };
	party_start(&parties[READER]);
	example_expect(0, "cannot be registered", ARGS("to", target));
	parties_join(&parties[READER], 1);
}

static void test_it_works_if_it_cannot_register_them(void)
{
	uint64_t random = 1;

	copier_prepare();
	file_fill(source, MIB, &random);
	child_run(copy_with_little_locked_memory, NULL);
	assert_copy_is_right();
	copier_clear();
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_the_copy_is_right_whoever_is_killed),
		TEST(test_any_size_replaces_a_longer_file),
		TEST(test_it_does_not_go_on_with_other_files),
		TEST(test_it_registers_its_buffers),
		TEST(test_it_works_if_it_cannot_register_them),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

/* What --backing-dir must be, and a heap on a disk over a crash of the machine. */
#include "tests/support/client.h"
#include "tests/support/mount.h"

#include <glob.h>
#include <sys/mount.h>
#include <sys/stat.h>

#define SMALL "--size", "8M"
#define BOOT_ID "/proc/sys/kernel/random/boot_id"

static void assert_place_refused(const char *path, const char *cause)
{
	struct slubd *slubd = slubd_new();

	slubd->backing_dir = path;

	const struct output *output = slubd_run(slubd, ARGS(SMALL));

	assert_contains(output->err, cause);
	assert_contains(output->err, "/dev/shm");
	assert_int_not_equal(output->status, 0);
	assert_string_equal(command_run(ARGS("ls", "-A", path), NULL)->out, "");
}

static void test_overlayfs_is_refused(void)
{
	assert_place_refused(mount_overlay(), "overlayfs");
}

static void test_file_system_that_cannot_reserve_space_is_refused(void)
{
	assert_place_refused(mount_new("ramfs", NULL), "fallocate");
}

static void test_private_tmp_of_any_unit_is_refused(void)
{
	const char *source = text_format("%s/systemd-private-0123-own.service-x", temp_dir());
	const char *path = temp_dir();

	must(mkdir(source, 0700));
	mount_at(source, path, NULL, MS_BIND, NULL);
	assert_place_refused(path, "PrivateTmp");
}

static void reboot_pretend(void)
{
	static unsigned boots;
	const char *id = text_format("%s/id", temp_dir());

	file_write(id, "%036u\n", ++boots);
	mount_at(id, BOOT_ID, NULL, MS_BIND, NULL);
}

static const char *image;

/* A copy of the disk lacks whatever was only in the page cache. */
static void power_cut(struct slubd *slubd)
{
	const char *copy = text_format("%s/copy", temp_dir());

	assert_int_equal(command_run(ARGS("cp", image, copy), NULL)->status, 0);
	image = copy;
	slubd->backing_dir = text_format("%s/heap", mount_image(image));
	reboot_pretend();
}

/* With one named object and no client, on a small ext4. */
static struct slubd *slubd_on_disk(void)
{
	if (geteuid())
		skip_because("a loop device needs root");
	image = text_format("%s/image", temp_dir());
	assert_int_equal(
		command_run(ARGS("mkfs.ext4", "-q", "-b", "4096", image, "64M"), NULL)->status, 0);

	const char *place = text_format("%s/heap", mount_image(image));
	struct slubd *slubd = slubd_new();

	slubd->backing_dir = place;
	slubd_launch(slubd, ARGS(SMALL));

	slub_heap *heap = slubd_connect(slubd);

	assert_ok(slub_publish(heap, "root", stamped_new(heap, 5000, 0, 1)));
	slub_disconnect(heap);
	return slubd;
}

static void assert_root_stands(const struct slubd *slubd)
{
	slub_heap *heap = slubd_connect(slubd);

	assert_true(stamp_holds(got(slub_object_open(heap, "root", 0)), 5000, 1));
	slub_disconnect(heap);
	assert_check_passes(slubd);
}

static void assert_refused_as_unclean(const struct output *output)
{
	assert_contains(output->err, "not closed cleanly");
	assert_contains(output->err, "--destroy");
	assert_int_equal(output->status, 1);
}

static void test_clean_heap_opens_after_a_crash_of_the_machine(void)
{
	struct slubd *slubd = slubd_on_disk();

	slubd_stop(slubd);
	power_cut(slubd);
	slubd_restart(slubd);
	assert_root_stands(slubd);
}

static void test_heap_in_use_is_refused_after_a_crash_of_the_machine(void)
{
	struct slubd *slubd = slubd_on_disk();

	slubd_restart(slubd);
	assert_root_stands(slubd);
	slubd_kill(slubd);
	power_cut(slubd);
	assert_refused_as_unclean(slubd_run(slubd, NULL));
	assert_int_equal(slubd_run(slubd, ARGS("--destroy"))->status, 0);
	assert_string_equal(command_run(ARGS("ls", "-A", slubd->backing_dir), NULL)->out, "");
	slubd_launch(slubd, ARGS(SMALL));
}

static void test_stop_with_a_client_left_is_not_clean(void)
{
	struct slubd *slubd = slubd_on_disk();
	slub_heap *heap = slubd_connect(slubd);
	pid_t child = child_fork();
	glob_t marks;

	if (!child)
		child_idle();
	slub_disconnect(heap);
	slubd_stop(slubd);
	assert_contains(slubd_log(slubd), "clients still use the heap");
	child_kill(child);
	reboot_pretend();
	assert_refused_as_unclean(slubd_run(slubd, NULL));
	assert_refused_as_unclean(
		command_run(ARGS(test_variable("SLUBD"), "--inspect", slubd->backing_dir), NULL));

	/* The other remedy, for a machine that went down in order. */
	assert_int_equal(glob(text_format("%s/in-use.*", slubd->backing_dir), 0, NULL, &marks), 0);
	must(unlink(marks.gl_pathv[0]));
	globfree(&marks);
	slubd_restart(slubd);
	assert_root_stands(slubd);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_overlayfs_is_refused),
		TEST(test_file_system_that_cannot_reserve_space_is_refused),
		TEST(test_private_tmp_of_any_unit_is_refused),
		TEST(test_clean_heap_opens_after_a_crash_of_the_machine),
		TEST(test_heap_in_use_is_refused_after_a_crash_of_the_machine),
		TEST(test_stop_with_a_client_left_is_not_clean),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

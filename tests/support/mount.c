#include "tests/support/mount.h"

#include "tests/support/support.h"

#include <sched.h>
#include <sys/mount.h>
#include <sys/stat.h>

static void namespace_enter(void)
{
	static bool entered;

	if (entered)
		return;
	if (unshare(CLONE_NEWNS) < 0)
		skip_because("a mount namespace needs CAP_SYS_ADMIN");
	must(mount("none", "/", NULL, MS_REC | MS_PRIVATE, NULL));
	entered = true;
}

static void mount_undo(void *path)
{
	umount2(path, MNT_DETACH);
}

void mount_at(const char *source, const char *path, const char *type, unsigned long flags,
	      const char *options)
{
	namespace_enter();
	must(mount(source, path, type, flags, options));
	defer(mount_undo, (void *)path);
}

const char *mount_new(const char *type, const char *options)
{
	const char *path = temp_dir();

	mount_at("none", path, type, 0, options);
	return path;
}

const char *mount_overlay(void)
{
	const char *layers = mount_new("tmpfs", NULL);

	must(mkdir(text_format("%s/lower", layers), 0700));
	must(mkdir(text_format("%s/upper", layers), 0700));
	must(mkdir(text_format("%s/work", layers), 0700));
	return mount_new("overlay",
			 text_format("lowerdir=%s/lower,upperdir=%s/upper,workdir=%s/work", layers,
				     layers, layers));
}

const char *mount_image(const char *image)
{
	const char *path = temp_dir();

	namespace_enter();
	assert_string_equal(command_run(ARGS("mount", "-o", "loop", image, path), NULL)->err, "");
	defer(mount_undo, (void *)path);
	return path;
}

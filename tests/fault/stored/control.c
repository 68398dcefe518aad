#include "tests/fault/stored/control.h"

#include <fcntl.h>

static void control_unmap(void *context)
{
	struct control *control = context;

	view_deinit(&control->view);
	fd_closep(&control->fd);
	free(control);
}

static int file_open(const struct slubd *slubd, const char *file)
{
	return must(open(text_format("%s/%s", slubd->backing_dir, file), O_RDWR | O_CLOEXEC));
}

struct control *control_map(const struct slubd *slubd)
{
	struct control *control = calloc(1, sizeof(*control));
	int fds[1 + SHM_MAX_ARENAS];
	struct failure failure;

	assert_non_null(control);
	control->fd = fds[0] = file_open(slubd, "heap.control");
	defer(control_unmap, control);
	assert_int_equal(pread(control->fd, &control->format, sizeof(control->format), 0),
			 sizeof(control->format));
	for (uint32_t arena = 0; arena < control->format.arena_count; arena++)
		fds[1 + arena] = file_open(slubd, text_format("arena.%u", arena));
	if (view_init(&control->view, &control->format, fds, 0, &failure))
		fail_msg("%s", failure.text);
	for (uint32_t arena = 0; arena < control->format.arena_count; arena++)
		close(fds[1 + arena]);
	return control;
}

/* The text to work on: a file, a stream or generated lines, in memory that the workers inherit. */
#include "examples/demo/demo.h"

#include <err.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/param.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
	BUFFER_BYTES = 256 * MEBIBYTE, /* the most that is read from a stream */
	GENERATED_LINES = 3000000,
};

static char *buffer_new(void)
{
	char *buffer = mmap(NULL, BUFFER_BYTES, PROT_READ | PROT_WRITE,
			    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

	if (buffer == MAP_FAILED)
		err(1, "cannot make room for the input");
	return buffer;
}

static struct text stream_read(int fd, const char *path)
{
	char *buffer = buffer_new();
	size_t size = 0;

	while (size < BUFFER_BYTES) {
		/* /proc/sys refuses a larger read. */
		ssize_t got = read(fd, buffer + size, MIN(BUFFER_BYTES - size, MEBIBYTE));

		if (got < 0)
			err(1, "cannot read %s", path);
		if (got == 0)
			break;
		size += (size_t)got;
	}
	if (size == BUFFER_BYTES)
		warnx("using only the first %d MiB of the stream", BUFFER_BYTES / MEBIBYTE);
	return (struct text){ buffer, buffer + size };
}

struct text input_read(const char *path)
{
	if (strcmp(path, "-") == 0)
		return stream_read(STDIN_FILENO, "standard input");

	int fd = open(path, O_RDONLY | O_NOCTTY);
	struct stat status;

	if (fd < 0 || fstat(fd, &status) < 0)
		err(1, "cannot read %s", path);

	/* Pipes, devices, empty files and those of /proc cannot be mapped. */
	size_t size = S_ISREG(status.st_mode) ? (size_t)status.st_size : 0;
	char *file = size ? mmap(NULL, size, PROT_READ, MAP_PRIVATE, fd, 0) : MAP_FAILED;
	struct text text =
		file == MAP_FAILED ? stream_read(fd, path) : (struct text){ file, file + size };

	close(fd);
	return text;
}

/* Mostly short lines and a few long ones, as in a log. */
struct text input_generate(void)
{
	static const char prose[] =
		"a slab is a run of pages cut into objects of one size; each CPU keeps a list of "
		"the free ones, so that allocating and freeing need no lock, no atomic instruction "
		"and no system call, and when a process dies the daemon sweeps up whatever it "
		"owned and the others carry on as if nothing had happened to the heap they share";
	char *buffer = buffer_new();
	char *end = buffer;
	uint64_t state = 1;

	for (int line = 0; line < GENERATED_LINES; line++) {
		state = state * 6364136223846793005U + 1442695040888963407U;

		size_t size = (state >> 40) % (line % 16 ? 64 : 256);

		end = mempcpy(end, prose + (state >> 20) % (sizeof(prose) - size), size);
		*end++ = '\n';
	}
	return (struct text){ buffer, end };
}

static const char *share_start(struct text input, int producer)
{
	if (producer == 0)
		return input.start;
	if (producer == PRODUCERS)
		return input.end;

	const char *middle = input.start + text_size(input) / PRODUCERS * (size_t)producer;
	const char *newline = memchr(middle, '\n', (size_t)(input.end - middle));

	return newline ? newline + 1 : input.end;
}

/* The shares are whole lines, and together they are the input. */
struct text input_share(struct text input, int producer)
{
	return (struct text){ share_start(input, producer), share_start(input, producer + 1) };
}

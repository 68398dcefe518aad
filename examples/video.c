/* A video pipeline: a source broadcasts 6 MB frames to three readers, and copies none.
 *
 * The recorder gets every frame, so the source waits for it. The preview and the meter miss the
 * frames that they are too slow for. Any of the four may be killed and started again. */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <slub.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define MUST(call) ((call) ? (void)0 : errx(1, "%s", slub_last_error()))

enum {
	WIDTH = 1920,
	HEIGHT = 1080,
	ROW_BYTES = WIDTH * 3,
	FRAME_BYTES = HEIGHT * ROW_BYTES
};
enum {
	QUEUED_FRAMES = 2
}; /* a stalled reader keeps these, and the one in its hands */
enum reader {
	RECORDER,
	PREVIEW,
	METER,
	READERS
};

struct frame {
	uint64_t number;
	uint8_t pixels[FRAME_BYTES];
};

/* Where each process goes on after a restart. */
struct progress {
	uint64_t sent;
	uint64_t seen[READERS];
};

static slub_heap *heap;
static slub_channel *channels[READERS];
static struct progress *progress;

static void pipeline_open(void)
{
	const char *names[READERS] = { "video.recorder", "video.preview", "video.meter" };

	MUST(heap = slub_connect(NULL, 0));
	MUST(progress = slub_object_open(heap, "video.progress", sizeof(*progress)));
	MUST(slub_hold(heap, slub_ref_of(heap, progress))); /* in case of a `video clear` */
	for (int reader = 0; reader < READERS; reader++)
		MUST(channels[reader] = slub_channel_open(heap, names[reader], QUEUED_FRAMES));
}

static void pipeline_clear(void)
{
	for (int reader = 0; reader < READERS; reader++)
		MUST(!slub_channel_destroy(channels[reader]));
	MUST(!slub_free(heap, progress));
}

/* Stands in for a camera: at each tick of its clock, bars that have rolled up by one row. */
static void camera_capture(struct frame *frame, long rate)
{
	long period = 1000000000 / rate;
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	usleep((useconds_t)((period - now.tv_nsec % period) / 1000));
	for (size_t row = 0; row < HEIGHT; row++)
		memset(&frame->pixels[row * ROW_BYTES], (uint8_t)(row + frame->number), ROW_BYTES);
}

/* A kill between the broadcast and the count repeats a frame, which the readers then skip. */
static void source_run(long frames, long rate)
{
	struct slub_delivery deliveries[READERS] = {
		[RECORDER] = { .channel = channels[RECORDER], .timeout_ms = -1 },
		[PREVIEW] = { .channel = channels[PREVIEW], .timeout_ms = 0 },
		[METER] = { .channel = channels[METER], .timeout_ms = 0 },
	};

	for (; progress->sent < (uint64_t)frames; progress->sent++) {
		struct frame *frame = slub_alloc(heap, sizeof(*frame), 0);

		MUST(frame);
		frame->number = progress->sent;
		camera_capture(frame, rate);
		MUST(!slub_broadcast(heap, frame, sizeof(*frame), deliveries, READERS));
		if (deliveries[RECORDER].result)
			errx(1, "the stream has ended: run `video clear` before the next");
	}
	for (int reader = 0; reader < READERS; reader++)
		MUST(!slub_channel_shutdown(channels[reader]));
}

/* A frame stays queued until it is in the file, so a kill cannot lose it. */
static void recorder_run(const char *path)
{
	int fd = open(path, O_WRONLY | O_CREAT, 0666);
	const struct frame *frame;
	struct stat status;

	if (fd < 0 || fstat(fd, &status))
		err(1, "cannot open %s", path);
	if ((uint64_t)status.st_size > (progress->seen[RECORDER] + 1) * FRAME_BYTES ||
	    (uint64_t)status.st_size < progress->seen[RECORDER] * FRAME_BYTES)
		errx(1, "%s is not the recording of this stream", path);

	while ((frame = slub_channel_peek(channels[RECORDER], NULL, -1))) {
		if (frame->number >= progress->seen[RECORDER]) {
			off_t offset = (off_t)(progress->seen[RECORDER] * FRAME_BYTES);

			errno = ENOSPC; /* the cause of a short write */
			if (pwrite(fd, frame->pixels, FRAME_BYTES, offset) != FRAME_BYTES)
				err(1, "cannot write %s", path);
			progress->seen[RECORDER] = frame->number + 1;
		}
		MUST(!slub_free(heap, slub_receive(channels[RECORDER], NULL, 0)));
	}
	MUST(errno == EPIPE);
}

/* For readers that may miss a frame; the caller frees it. NULL at the end of the stream. */
static struct frame *frame_receive(enum reader reader)
{
	struct frame *frame;

	while ((frame = slub_receive(channels[reader], NULL, -1))) {
		if (frame->number >= progress->seen[reader]) {
			progress->seen[reader] = frame->number + 1;
			return frame;
		}
		MUST(!slub_free(heap, frame));
	}
	MUST(errno == EPIPE);
	return NULL;
}

/* Keeps the latest frame in a PPM image, which a viewer never finds half written. */
static void preview_run(const char *path)
{
	char draft[PATH_MAX + sizeof(".new")];
	struct frame *frame;

	snprintf(draft, sizeof(draft), "%s.new", path);
	while ((frame = frame_receive(PREVIEW))) {
		FILE *file = fopen(draft, "w");

		if (!file)
			err(1, "cannot create %s", draft);
		fprintf(file, "P6\n# frame %" PRIu64 "\n%d %d\n255\n", frame->number, WIDTH,
			HEIGHT);
		if (!fwrite(frame->pixels, FRAME_BYTES, 1, file) || fclose(file) ||
		    rename(draft, path))
			err(1, "cannot write %s", path);
		MUST(!slub_free(heap, frame));
	}
}

static void meter_run(void)
{
	struct frame *frame;

	while ((frame = frame_receive(METER))) {
		uint32_t green = 0;

		for (size_t at = 1; at < FRAME_BYTES; at += 3)
			green += frame->pixels[at];
		printf("frame %" PRIu64 ": brightness %.3f\n", frame->number,
		       (double)green / (WIDTH * HEIGHT));
		fflush(stdout);
		MUST(!slub_free(heap, frame));
	}
}

static long number_parse(const char *text, long most)
{
	char *end;
	long number = strtol(text, &end, 10);

	if (*end || number < 1 || number > most)
		errx(2, "'%s' is not a number from 1 to %ld", text, most);
	return number;
}

int main(int argc, char **argv)
{
	if (argc == 4 && !strcmp(argv[1], "source")) {
		long frames = number_parse(argv[2], INT_MAX), rate = number_parse(argv[3], 1000);

		pipeline_open();
		source_run(frames, rate);
	} else if (argc == 3 && !strcmp(argv[1], "record")) {
		pipeline_open();
		recorder_run(argv[2]);
	} else if (argc == 3 && !strcmp(argv[1], "preview")) {
		pipeline_open();
		preview_run(argv[2]);
	} else if (argc == 2 && !strcmp(argv[1], "meter")) {
		pipeline_open();
		meter_run();
	} else if (argc == 2 && !strcmp(argv[1], "clear")) {
		pipeline_open();
		pipeline_clear();
	} else {
		errx(2, "usage: video source FRAMES PER_SECOND | record FILE.rgb | "
			"preview FILE.ppm | meter | clear");
	}
	slub_disconnect(heap);
	return 0;
}

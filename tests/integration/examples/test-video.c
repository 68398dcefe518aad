/* examples/video.c */
#include "tests/integration/examples/party.h"

#include <fcntl.h>
#include <unistd.h>

enum {
	HEIGHT = 1080,
	ROW_BYTES = 1920 * 3,
	FRAME_BYTES = HEIGHT * ROW_BYTES
};
enum {
	SOURCE,
	RECORDER,
	METER,
	PREVIEW,
	PARTIES
};
enum {
	PROGRESS_BYTES = 32
};

static struct slubd *slubd;
static struct party parties[PARTIES];
static const char *recording, *image, *readings;

static void pipeline_prepare(unsigned frames)
{
	static const char *source[] = { "source", NULL, "1000", NULL };
	static const char *record[] = { "record", NULL, NULL };
	static const char *preview[] = { "preview", NULL, NULL };
	static const char *meter[] = { "meter", NULL };
	const char *directory = temp_memory_dir();

	slubd = example_slubd_start(ARGS("--size", "128M", "--hugepages", "off"));
	source[1] = text_format("%u", frames);
	record[1] = recording = text_format("%s/recording", directory);
	preview[1] = image = text_format("%s/image", directory);
	readings = text_format("%s/readings", directory);
	parties[SOURCE] = (struct party){ .arguments = source };
	parties[RECORDER] = (struct party){ .arguments = record };
	parties[PREVIEW] = (struct party){ .arguments = preview };
	parties[METER] = (struct party){
		.arguments = meter,
		.out = must(open(readings, O_WRONLY | O_CREAT | O_APPEND, 0600)),
	};
}

static void assert_frame_follows(FILE *file, unsigned long number)
{
	static uint8_t row[ROW_BYTES];

	for (unsigned y = 0; y < HEIGHT; y++)
		if (!fread(row, sizeof(row), 1, file) || row[0] != (uint8_t)(y + number) ||
		    memcmp(row, row + 1, sizeof(row) - 1))
			fail_msg("row %u of frame %lu is wrong", y, number);
}

static void assert_recording_has(unsigned frames)
{
	FILE *file = fopen(recording, "r");

	assert_non_null(file);
	assert_int_equal(file_size(recording), (uint64_t)frames * FRAME_BYTES);
	for (unsigned number = 0; number < frames; number++)
		assert_frame_follows(file, number);
	fclose(file);
}

static void assert_image_is_a_frame(void)
{
	FILE *file = fopen(image, "r");
	char header[4][32];

	assert_non_null(file);
	for (size_t line = 0; line < 4; line++)
		assert_non_null(fgets(header[line], sizeof(header[line]), file));
	assert_string_equal(header[2], "1920 1080\n");
	assert_frame_follows(file, strtoul(header[1] + strlen("# frame "), NULL, 10));
	fclose(file);
}

/* Each is right, and of a later frame than the one before. */
static void assert_readings_are_right(void)
{
	char *text = file_read(readings), *rest = text;
	long last = -1;

	for (const char *line; (line = strsep(&rest, "\n")) && *line;) {
		long number = strtol(line + strlen("frame "), NULL, 10), sum = 0;

		for (long y = 0; y < HEIGHT; y++)
			sum += (y + number) % 256;
		assert_string_equal(line, text_format("frame %ld: brightness %.3f", number,
						      (double)sum / HEIGHT));
		assert_true(number > last);
		last = number;
	}
	free(text);
	assert_true(last >= 0);
}

static void pipeline_finish(unsigned frames)
{
	close(parties[METER].out);
	assert_recording_has(frames);
	assert_image_is_a_frame();
	assert_readings_are_right();
	wait_until(slubd_active_bytes(slubd) == PROGRESS_BYTES);
	example_expect(0, "", ARGS("clear"));
	assert_heap_all_free(slubd);
}

static void test_the_recorder_gets_each_frame_once_whoever_is_killed(void)
{
	enum {
		FRAMES = 50
	};
	uint64_t random = random_seed(1), recorded = 0;
	unsigned kills = 0;

	pipeline_prepare(FRAMES);
	for (size_t at = 0; at < PARTIES; at++)
		party_start(&parties[at]);
	wait_until(file_size(image) && file_size(readings));
	while (recorded < (uint64_t)FRAMES * FRAME_BYTES) {
		wait_until(parties_have_ended(parties, PARTIES) || file_size(recording) > recorded);
		recorded = file_size(recording);
		for (int round = 0; round < 3; round++, kills++)
			parties_disturb(parties, PARTIES, slubd, &random, 3000);
		if (parties_have_ended(parties, PARTIES))
			break;
	}
	printf("%u kills\n", kills);
	parties_join(parties, PARTIES);
	pipeline_finish(FRAMES);
}

static void test_a_stalled_reader_costs_the_others_nothing(void)
{
	enum {
		FRAMES = 24
	}; /* more than the heap can hold */

	pipeline_prepare(FRAMES);
	party_start(&parties[PREVIEW]);
	party_start(&parties[SOURCE]);
	wait_until(file_size(image));
	child_stop(parties[PREVIEW].pid);
	party_start(&parties[METER]);
	party_start(&parties[RECORDER]);
	parties_join(parties, PREVIEW);
	assert_in_range(slubd_active_bytes(slubd) / FRAME_BYTES, 2, 3);
	child_continue(parties[PREVIEW].pid);
	parties_join(&parties[PREVIEW], 1);

	example_expect(1, "run `video clear`", ARGS("source", "99", "1000"));
	example_expect(1, "not the recording of this stream", ARGS("record", image));
	example_expect(2, "'0' is not a number from 1 to 1000", ARGS("source", "1", "0"));
	pipeline_finish(FRAMES);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_the_recorder_gets_each_frame_once_whoever_is_killed),
		TEST(test_a_stalled_reader_costs_the_others_nothing),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

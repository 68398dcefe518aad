/* examples/index.cpp, whose builders and readers are killed at random. */
#include "tests/support/client.h"

#include <fcntl.h>
#include <stdio.h>

enum {
	WORDS = 500,
	POSITIONS = 4 * WORDS,
	VERSIONS = 4,
	READERS = 3,
	ENOUGH = 8, /* of each outcome */
};

struct version {
	const char *path;
	char *answer; /* to a reader of all words */
};

/* A reader's pipe is too small for its answer, so it holds its version until the test reads on. */
struct reader {
	pid_t pid;
	FILE *answer;
	unsigned replacements; /* at its start */
};

static struct version versions[VERSIONS];
static const char *words[WORDS + 1];
static const char *input;

static void version_make(struct version *version, const char *path, uint64_t *random)
{
	static unsigned word_at[POSITIONS];
	FILE *text = got(fopen(path, "w"));
	FILE *answer = got(open_memstream(&version->answer, &(size_t){ 0 }));

	version->path = path;
	for (unsigned at = 0; at < POSITIONS; at++) {
		word_at[at] = (unsigned)random_below(random, WORDS);
		fprintf(text, "%s\n", words[word_at[at]]);
	}
	for (unsigned word = 0; word < WORDS; word++)
		for (unsigned at = 0; at < POSITIONS; at++)
			if (word_at[at] == word)
				fprintf(answer, "%s %u\n", words[word], at + 1);
	must(fclose(text));
	must(fclose(answer));
	defer(free, version->answer);
}

static void input_open(void)
{
	must(dup2(must(open(input, O_RDONLY)), STDIN_FILENO));
}

static pid_t builder_start(const struct version *version)
{
	input = version->path;
	return command_start_prepared(ARGS(test_variable("EXAMPLE")), NULL, STDOUT_FILENO,
				      STDERR_FILENO, input_open);
}

/* Returns once it holds a version. */
static struct reader reader_start(unsigned replacements)
{
	int ends[2];

	must(pipe2(ends, O_CLOEXEC));
	must(fcntl(ends[1], F_SETPIPE_SZ, 4096));

	struct reader reader = { child_fork(), got(fdopen(ends[0], "r")), replacements };

	if (!reader.pid) {
		const char *line[WORDS + 2] = { test_variable("EXAMPLE") };

		memcpy(line + 1, words, sizeof(words));
		must(dup2(ends[1], STDOUT_FILENO));
		must(execv(line[0], (char **)line));
	}
	close(ends[1]);
	assert_int_not_equal(ungetc(fgetc(reader.answer), reader.answer), EOF);
	return reader;
}

static void reader_check(const struct reader *reader)
{
	static char answer[128 * POSITIONS];
	bool is_whole = false;

	answer[fread(answer, 1, sizeof(answer) - 1, reader->answer)] = '\0';
	child_join(reader->pid);
	for (const struct version *version = versions; version < versions + VERSIONS; version++)
		is_whole |= strcmp(answer, version->answer) == 0;
	assert_true(is_whole);
}

static void test_kills_leak_nothing_and_break_no_reader(void)
{
	/* Poison shows a reader at once that its version has been freed. */
	struct slubd *slubd = expect_all_free(slubd_start(ARGS("--size", "64M", "--debug", "P")));
	unsigned replacements = 0, killed_builders = 0, killed_readers = 0, outlived = 0;
	struct reader readers[READERS];
	uint64_t random = random_seed(1);

	must(setenv("SLUB_SOCKET", slubd->socket, 1));
	for (unsigned at = 0; at < WORDS; at++)
		words[at] = text_format("%0*u", at % 2 ? 8 : 40, at);
	for (unsigned at = 0; at < VERSIONS; at++)
		version_make(&versions[at], text_format("%s/%u", slubd->directory, at), &random);
	child_join(builder_start(versions));
	for (unsigned at = 0; at < READERS; at++)
		readers[at] = reader_start(replacements);

	/* The delay follows the time of a build, so that kills fall anywhere in one. */
	for (uint64_t most_us = 20000;
	     MIN(MIN(killed_builders, killed_readers), outlived) < ENOUGH;) {
		pid_t builder = builder_start(&versions[random_below(&random, VERSIONS)]);
		struct reader *reader = &readers[random_below(&random, READERS)];

		usleep((useconds_t)random_below(&random, most_us));

		bool has_finished = child_has_ended(builder);

		child_kill(builder);
		most_us = has_finished ? most_us * 4 / 5 + 1 : most_us * 5 / 4 + 1;
		replacements += has_finished;
		killed_builders += !has_finished;
		if (random_below(&random, 3)) {
			reader_check(reader);
			outlived += replacements > reader->replacements;
		} else {
			child_kill(reader->pid);
			killed_readers++;
		}
		fclose(reader->answer);
		*reader = reader_start(replacements);
	}
	for (unsigned at = 0; at < READERS; at++) {
		reader_check(&readers[at]);
		fclose(readers[at].answer);
	}
	assert_ok(slub_map_destroy(got(slub_map_open(client_new(slubd), "indexes", 0, 0, 0))));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = { TEST(test_kills_leak_nothing_and_break_no_reader) };

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

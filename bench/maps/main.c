/* One store's time for a call, when nine in ten are gets of a random key and the others are sets.
 */
#include "bench/maps/store.h"
#include "bench/support/random.h"
#include "bench/support/rounds.h"

#include <err.h>

#define WORKLOADS "PROCESSES-ENTRIES-KEYS, where KEYS of the entries are used"

enum {
	BATCH = 10,
	MAX_PROCESSES = 64,
	MAX_ENTRIES = 10000000,
};

static uint32_t entries, keys;

static void number_set(uint32_t number)
{
	struct key key = key_make(number);

	store_set(&key, &(struct value){ { number } });
}

static void number_get(uint32_t number)
{
	struct key key = key_make(number);
	struct value value;

	store_get(&key, &value);
	if (unlikely(value.words[0] != number))
		errx(EXIT_FAILURE, "key %u has the value of another", number);
}

/* The keys in use are spread evenly, since a key's place in its chain depends on its age. */
static void worker_loop(struct worker *worker)
{
	const uint32_t stride = entries / keys;
	uint64_t random = worker->index + 1;

	store_join();
	do {
		for (int call = 1; call < BATCH; call++)
			number_get(random_below(&random, keys) * stride);
		number_set(random_below(&random, keys) * stride);
	} while (worker_count(worker, BATCH));
}

static uint32_t field_parse(const char **text, char separator, uint32_t most)
{
	char *end;
	unsigned long number = strtoul(*text, &end, 10);

	if (*end != separator || number < 1 || number > most)
		errx(2, "a workload is " WORKLOADS ", with up to %d processes and %d entries",
		     MAX_PROCESSES, MAX_ENTRIES);
	*text = end + 1;
	return (uint32_t)number;
}

int main(int argc, char **argv)
{
	const char *workload = rounds_parse(argc, argv, WORKLOADS);
	uint32_t processes = field_parse(&workload, '-', MAX_PROCESSES);

	entries = field_parse(&workload, '-', MAX_ENTRIES);
	keys = field_parse(&workload, '\0', entries);
	cpus_claim();
	store_start(entries);

	pid_t filler = process_fork();

	if (!filler) {
		store_join();
		for (uint32_t number = 0; number < entries; number++)
			number_set(number);
		_exit(EXIT_SUCCESS);
	}
	process_wait(filler, "the process that fills the store");
	rounds_run(CREW_PROCESSES, processes, worker_loop);
	return EXIT_SUCCESS;
}

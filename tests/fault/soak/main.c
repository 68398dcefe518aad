/* The soak: starts the seats, kills and stops the daemon, and audits the heap after each phase.
 * The seed fixes every choice; where a signal falls is the scheduler's. */
#include "tests/fault/soak/footprint.h"
#include "tests/fault/soak/load.h"
#include "tests/fault/soak/seat.h"

#include <err.h>
#include <getopt.h>
#include <grp.h>
#include <sys/stat.h>

#define SETTINGS(soak)                                                                   \
	"--quarantine=0.1", "--dma-quarantine=0.2", "--debug", (soak)->debug, "--quota", \
		(soak)->quota, "--group", (soak)->group
#define LARGE_RED_ZONES (4 * KIB + 16)
#define MAX_KILLS UINT64_C(100000000) /* so that a life's number fits in 32 bits */
#define LONGEST_DAEMON_STOP (10 * MILLISECOND)

/* The daemon's tables and thread stacks stay at their high-water marks, which rise a little. */
#define MEMORY_ALLOWANCE (512 * KIB)
/* A short warm-up does not fill the table of programs, which may then grow by this much more. */
#define PROGRAMS_ALLOWANCE (256 * KIB)
#define KILLS_TO_FILL_PROGRAMS 8192

enum {
	EXIT_USAGE = 2,
	WARM_UP_PART = 8,
	KILLS_PER_DAEMON_STOP = 100,
	UPSETS_PER_EXAMINATION = 4,
	MAX_EXAMINED_KILLS = 16,
};

struct soak {
	uint64_t seed;
	uint64_t client_kills;
	uint64_t daemon_kills;
	const char *size;
	const char *size_classes;
	const char *debug;
	const char *quota;

	const char *group;
	struct slubd *slubd;
	const char *board_path;
	pid_t seats[SEATS];
	uint64_t random;
	uint64_t daemon_kills_done;
	uint64_t daemon_stops;
	int64_t start_time; /* that the daemon last took */
	uint64_t lost_bytes;
	struct footprint early;
	bool grew;
};

struct board *board;

/* AddressSanitizer keeps freed memory; there, LeakSanitizer judges when the daemon stops. */
extern void __asan_init(void) __attribute__((weak));

static void seats_check(const struct soak *soak)
{
	if (load_ordered(&board->failures))
		fail_msg("FAILED with --seed %ju after %ju client kills: %ju objects with two "
			 "owners",
			 (uintmax_t)soak->seed, (uintmax_t)board->kills,
			 (uintmax_t)board->two_owners);
	if (child_has_ended(soak->slubd->pid))
		fail_msg("slubd ended by itself:\n%s", slubd_log(soak->slubd));
}

static uint64_t kills_now(const struct soak *soak)
{
	seats_check(soak);
	return load_ordered(&board->kills);
}

static void kills_await(const struct soak *soak, uint64_t count)
{
	for (uint64_t seen; (seen = kills_now(soak)) < count;) {
		nap((int64_t)MIN(count - seen, 32) * MILLISECOND / 2);
		wait_until(kills_now(soak) > seen);
	}
}

static void nap_up_to(struct soak *soak, int64_t longest)
{
	nap((int64_t)random_below(&soak->random, (uint64_t)longest + 1));
}

static void daemon_stop_briefly(struct soak *soak)
{
	child_stop(soak->slubd->pid);
	nap_up_to(soak, LONGEST_DAEMON_STOP);
	soak->daemon_stops++;
}

static void cache_tune(struct soak *soak)
{
	uint64_t limit = random_size(&soak->random, 11) - 1;
	uint64_t batch = 1 + random_below(&soak->random, MIN(MAX(limit, 1), 256));
	const char *name = random_below(&soak->random, 2) ? "plain-40" : "merged-48";
	char words[3][24];

	snprintf(words[0], sizeof(words[0]), "%ju", (uintmax_t)limit);
	snprintf(words[1], sizeof(words[1]), "%ju", (uintmax_t)batch);
	snprintf(words[2], sizeof(words[2]), "%ju", (uintmax_t)random_below(&soak->random, 8));

	const struct output *output =
		slubctl_run(soak->slubd, ARGS("tune", name, "--limit", words[0], "--batchcount",
					      words[1], "--min-partial", words[2]));

	/* No client may have made it yet, a debugged one has no lists, and many CPUs allow only
	 * shorter ones. */
	if (output->status && !strstr(output->err, "there is no cache") &&
	    !strstr(output->err, "debugged"))
		assert_contains(output->err, "limit is");
}

/* A daemon's successor does not know its faults. */
static void faults_assert_none(const struct soak *soak)
{
	const char *errors = slubctl_run(soak->slubd, ARGS("errors"))->out;

	if (strcmp(errors, "0 faults since slubd started\n") != 0)
		fail_msg("FAILED with --seed %ju:\n%s", (uintmax_t)soak->seed, errors);
}

/* Some kills find the daemon stopped, and some its successor in recovery. */
static void daemon_kill(struct soak *soak)
{
	struct slubd *slubd = soak->slubd;

	faults_assert_none(soak);
	store_ordered(&board->in_doubt, true);
	if (!random_below(&soak->random, 8))
		daemon_stop_briefly(soak);
	slubd_kill(slubd);
	while (++soak->daemon_kills_done < soak->daemon_kills && !random_below(&soak->random, 5)) {
		slubd_spawn(slubd, ARGS(SETTINGS(soak)));
		nap_up_to(soak, soak->start_time);
		slubd_kill(slubd);
	}

	int64_t start = clock_now();

	slubd_launch(slubd, ARGS(SETTINGS(soak)));
	soak->start_time = clock_now() - start;
}

static void account_examine(struct soak *soak, enum examination examination)
{
	store_ordered(&board->quiet, true);
	wait_until((seats_check(soak), !load_ordered(&board->busy)));
	if (!board_is_done()) {
		if (examination == EXAMINE_EXHAUST)
			assert_check_passes(soak->slubd);
		store_ordered(&board->examination, examination);
		wait_until((seats_check(soak), !load_ordered(&board->examination)));
	}
	store_ordered(&board->quiet, false);
}

/* Only a few kills come between the two, since some kills leave the account in doubt. */
static void account_follow(struct soak *soak)
{
	account_examine(soak, EXAMINE_EXHAUST);

	uint64_t until = kills_now(soak) + 1 + random_below(&soak->random, MAX_EXAMINED_KILLS);

	kills_await(soak, MIN(until, board->kills_wanted));
	account_examine(soak, EXAMINE_VERIFY);
}

/* Spreads the daemon's remaining kills, if it is to have any, over the phase's client kills. */
static void daemon_harass(struct soak *soak, bool with_kills)
{
	for (;;) {
		uint64_t due = with_kills ? soak->daemon_kills - soak->daemon_kills_done : 0;
		uint64_t now = kills_now(soak);
		uint64_t left = board->kills_wanted - now;
		uint64_t gap = due ? left / (due + 1) : KILLS_PER_DAEMON_STOP;
		uint64_t wait = random_below(&soak->random, 2 * gap + 1);

		if (!left && !due)
			return;
		kills_await(soak, now + MIN(wait, left));
		if (due) {
			daemon_kill(soak);
		} else {
			daemon_stop_briefly(soak);
			child_continue(soak->slubd->pid);
		}
		cache_tune(soak);
		if (!random_below(&soak->random, 8))
			assert_check_passes(soak->slubd);
		if (!random_below(&soak->random, UPSETS_PER_EXAMINATION))
			account_follow(soak);
	}
}

/* Frees the persistent objects. The rest has to come back by itself. */
static void leftovers_free(const struct soak *soak)
{
	slub_heap *heap = slubd_connect(soak->slubd);

	for (unsigned at = 0; at < SEATS * MAX_THREADS; at++)
		load_drop_keepsakes(&(struct load){ .heap = heap,
						    .life = 1,
						    .seat = at / MAX_THREADS,
						    .thread = at % MAX_THREADS });
	for (size_t at = 0; at < MAILBOXES; at++)
		slub_free_ref(heap, exchange(&board->mailboxes[at], 0));
	post_audit(heap);
	maps_audit(heap);
	jobs_audit(heap);
	load_drop_pinned_caches(heap);
	slub_disconnect(heap);
}

/* Whatever is in a slab after a shrink, or is free but cannot be allocated. */
static uint64_t lost_bytes_count(const struct soak *soak)
{
	assert_check_passes(soak->slubd);
	/* On a busy machine, a drain may miss its deadline. */
	wait_until(!json_number(slubctl_json(soak->slubd, ARGS("shrink")), "unreachable_cpus"));

	json_object *meminfo = slubctl_json(soak->slubd, ARGS("meminfo"));
	json_object *nodes = json_member(meminfo, "nodes");
	uint64_t lost = json_number(meminfo, "slab_bytes");
	slub_heap *heap = slubd_connect(soak->slubd);
	size_t size = strcmp(soak->debug, "-") == 0 ? MIB : MIB - LARGE_RED_ZONES;
	size_t possible = 0;
	size_t count;

	for (size_t at = 0; at < json_object_array_length(nodes); at++)
		possible += json_number(json_object_array_get_idx(nodes, at), "total_bytes") / MIB;
	chain_free(heap, chain_fill(heap, NULL, size, &count));
	slub_disconnect(heap);
	slubctl_json(soak->slubd, ARGS("shrink"));
	return lost ?: (possible - count) * MIB;
}

static void phase_audit(struct soak *soak, const char *name)
{
	bool first = !soak->early.threads;
	uint64_t allowance =
		MEMORY_ALLOWANCE + (soak->client_kills / WARM_UP_PART < KILLS_TO_FILL_PROGRAMS
					    ? PROGRAMS_ALLOWANCE
					    : 0);

	leftovers_free(soak);

	uint64_t lost = lost_bytes_count(soak);

	faults_assert_none(soak);

	uint64_t metadata = slubd_meminfo(soak->slubd, "metadata_bytes");
	struct footprint now = footprint_measure(soak->slubd->pid, first ? NULL : &soak->early);

	if (first)
		soak->early = now;
	soak->lost_bytes = MAX(soak->lost_bytes, lost);
	soak->grew |= now.threads > soak->early.threads ||
		      now.descriptors > soak->early.descriptors ||
		      (!__asan_init && now.private_bytes > soak->early.private_bytes + allowance);
	printf("%-12s %12ju %12ju %10ju %11ju %7ju %11ju %12ju\n", name, (uintmax_t)board->kills,
	       (uintmax_t)soak->daemon_kills_done, (uintmax_t)lost,
	       (uintmax_t)(now.private_bytes / KIB), (uintmax_t)now.threads,
	       (uintmax_t)now.descriptors, (uintmax_t)(metadata / KIB));
}

static void phase_run(struct soak *soak, const char *name, uint64_t until, bool kills_daemon)
{
	board->kills_begun = board->kills;
	board->kills_wanted = until;
	for (unsigned seat = 0; seat < SEATS; seat++)
		soak->seats[seat] = child_start_self(seat % 2 == 0,
						     ARGS("seat", text_format("%u", seat),
							  soak->board_path, soak->slubd->socket));
	daemon_harass(soak, kills_daemon);
	for (unsigned seat = 0; seat < SEATS; seat++)
		child_join(soak->seats[seat]);
	seats_check(soak);
	phase_audit(soak, name);
}

static bool soak_run(struct soak *soak)
{
	const struct group *group = getgrgid(getegid());
	int64_t start = clock_now();

	soak->random = soak->seed;
	soak->quota = text_format("%d=%s", GUEST_UID, soak->quota);
	soak->group = group ? text_format("%s", group->gr_name) : text_format("%u", getegid());
	soak->slubd = slubd_start_backed(
		ARGS("--size", soak->size, "--size-classes", soak->size_classes, SETTINGS(soak)));
	soak->start_time = clock_now() - start;
	must(chmod(soak->slubd->directory, 0711));
	soak->board_path = text_format("%s/board", temp_memory_dir());
	board = shared_open(soak->board_path, sizeof(*board));
	board->seed = soak->seed;
	board->is_debugged = strcmp(soak->debug, "-") != 0;

	printf("Seed %ju. After each phase, with the daemon idle:\n\n", (uintmax_t)soak->seed);
	printf("%-12s %12s %12s %10s %11s %7s %11s %12s\n", "phase", "client kills", "daemon kills",
	       "bytes lost", "private KiB", "threads", "descriptors", "metadata KiB");
	/* A restart hides growth, so one daemon serves the first half. */
	phase_run(soak, "warm-up", soak->client_kills / WARM_UP_PART, false);
	phase_run(soak, "same daemon", soak->client_kills / 2, false);
	phase_run(soak, "restarts", soak->client_kills, true);

	double seconds = (double)(clock_now() - start) / SECOND;
	bool passed = !soak->lost_bytes && !soak->grew;

	printf("\n%.1f s, %.0f client kills a second; %ju client stops, %ju daemon stops\n",
	       seconds, (double)board->kills / seconds, (uintmax_t)board->stops,
	       (uintmax_t)soak->daemon_stops);
	printf("%ju operations, %ju objects taken by ref, %ju messages received, %ju times "
	       "ENOMEM\n",
	       (uintmax_t)board->steps, (uintmax_t)board->takes, (uintmax_t)board->deliveries,
	       (uintmax_t)board->shortages);
	printf("%ju claims, %ju of them after a worker's death; %ju replies received\n",
	       (uintmax_t)board->jobs_claimed, (uintmax_t)board->jobs_inherited,
	       (uintmax_t)board->replies);
	printf("%ju times EDQUOT, %ju accounts found exact\n", (uintmax_t)board->refusals,
	       (uintmax_t)board->balances);
	printf("%s: %ju objects with two owners, %ju bytes lost, the daemon %s\n",
	       passed ? "ok" : "FAILED", (uintmax_t)board->two_owners, (uintmax_t)soak->lost_bytes,
	       soak->grew ? "grew" : "did not grow");
	support_finish();
	return passed;
}

static uint64_t number_parse(const char *option, const char *text, uint64_t limit)
{
	char *end;

	errno = 0;

	uint64_t number = strtoull(text, &end, 10);

	if (*text < '0' || *text > '9' || *end || errno || number > limit)
		errx(EXIT_USAGE, "--%s takes a number from 0 to %ju", option, (uintmax_t)limit);
	return number;
}

static void options_parse(struct soak *soak, int argc, char **argv)
{
	static const struct option options[] = {
		{ "seed", required_argument, NULL, 0 },
		{ "client-kills", required_argument, NULL, 0 },
		{ "daemon-kills", required_argument, NULL, 0 },
		{ "size", required_argument, NULL, 0 },
		{ "size-classes", required_argument, NULL, 0 },
		{ "debug", required_argument, NULL, 0 },
		{ "quota", required_argument, NULL, 0 },
		{ 0 },
	};
	const char **texts[] = { &soak->size, &soak->size_classes, &soak->debug, &soak->quota };
	uint64_t *values[] = { &soak->seed, &soak->client_kills, &soak->daemon_kills };
	int result;
	int index;

	while (!(result = getopt_long(argc, argv, "", options, &index)))
		if ((size_t)index >= ARRAY_SIZE(values))
			*texts[(size_t)index - ARRAY_SIZE(values)] = optarg;
		else
			*values[index] = number_parse(options[index].name, optarg,
						      index ? MAX_KILLS : UINT64_MAX);
	if (result != -1 || optind < argc)
		errx(EXIT_USAGE, "the options are --seed N, --client-kills N, --daemon-kills N, "
				 "--size SIZE, --size-classes NAME, --debug RULES and "
				 "--quota SIZE");
}

int main(int argc, char **argv)
{
	struct soak soak = { .seed = 1,
			     .client_kills = 10000,
			     .daemon_kills = 100,
			     .size = "32M",
			     .size_classes = "fine",
			     .debug = "-",
			     .quota = "1M" };

	support_init(&argc, argv);
	if (argc == 5 && !strcmp(argv[1], "seat")) {
		board = shared_open(argv[3], sizeof(*board));
		seat_run((unsigned)number_parse("seat", argv[2], SEATS - 1), argv[4]);
		support_finish();
		return EXIT_SUCCESS;
	}
	options_parse(&soak, argc, argv);
	return soak_run(&soak) ? EXIT_SUCCESS : EXIT_FAILURE;
}

/* The table of scale: reclaiming, auditing, refusing, quotas, holds, crowds and growth. */
#include "bench/measure/scene.h"

#include <errno.h>
#include <sys/mman.h>

#define PATIENCE (30 * SECOND)

enum {
	VICTIM_OBJECTS = 10,
	TURN_TAKERS = 4,
	HOLDS_PER_READER = 2500,
	RING_CAPACITY = 1 << 20,
	THREAD_OBJECTS = 20,
	THREAD_PAIRS = 200000,
};

/* Deaths and audits. */

struct victim {
	bool sends;
	slub_ref ref;
};

static void victim_prepare(slub_heap *heap, void *context)
{
	struct victim *victim = context;

	if (victim->sends)
		OK(slub_send(GOT(slub_channel_open(heap, "0", 0)), object_new(heap, OBJECT_SIZE), 0,
			     0));
	objects_hold(heap, VICTIM_OBJECTS - 1, OBJECT_SIZE);
	victim->ref = GOT(slub_ref_of(heap, object_new(heap, OBJECT_SIZE)));
}

struct death {
	double latency;	 /* from the kill until a ref to the victim's object is stale */
	double cpu_time; /* of the daemon, until it is idle again */
};

static struct death death_watch(struct stage *stage, bool sends)
{
	struct victim *victim = pages_new(sizeof(*victim), MAP_SHARED);

	victim->sends = sends;

	pid_t pid = sleeper_start(&stage->daemon, victim_prepare, victim);

	daemon_settle(&stage->daemon);

	int64_t cpu_time = daemon_cpu_time(&stage->daemon), start = clock_now();

	process_kill(pid);
	for (; slub_peek(stage->heap, victim->ref); sleep_for(100 * MICROSECOND))
		if (clock_now() - start > PATIENCE)
			errx(EXIT_FAILURE, "a killed client's objects did not come back");

	int64_t latency = clock_now() - start;

	daemon_settle(&stage->daemon);
	munmap(victim, sizeof(*victim));
	return (struct death){ (double)latency,
			       (double)(daemon_cpu_time(&stage->daemon) - cpu_time) };
}

static double death_sample(struct stage *stage)
{
	return death_watch(stage, false).cpu_time;
}

static double wait_sample(struct stage *stage)
{
	return death_watch(stage, false).latency;
}

static double sender_death_sample(struct stage *stage)
{
	return death_watch(stage, true).cpu_time;
}

static double sender_wait_sample(struct stage *stage)
{
	return death_watch(stage, true).latency;
}

static void audit_step(struct stage *stage)
{
	daemon_control(&stage->daemon, "check");
}

static const struct probe death = { "death", "a death", MICROSECOND, .sample = death_sample };
static const struct probe death_wait = { "wait", "kill to free", MILLISECOND,
					 .sample = wait_sample };
static const struct probe sender_death = { "sender-death", "a sender's death", MICROSECOND,
					   .sample = sender_death_sample };
static const struct probe sender_wait = { "sender-wait", "a sender's kill to free", MILLISECOND,
					  .sample = sender_wait_sample };
static const struct probe audit = { "audit", "`slubctl check`", MILLISECOND, .step = audit_step };

static void objects_prepare(struct stage *stage)
{
	objects_hold(stage->heap, stage->size, OBJECT_SIZE);
}

static void turns_prepare(struct stage *stage)
{
	slub_heap *owners[TURN_TAKERS];

	for (size_t i = 0; i < TURN_TAKERS; i++)
		owners[i] = daemon_connect(&stage->daemon);
	for (uint32_t i = 0; i < stage->size; i++)
		GOT(slub_alloc(owners[i % TURN_TAKERS], OBJECT_SIZE, 0));
}

static void channels_open(struct stage *stage)
{
	for (unsigned i = 0; i < STAGE_CHANNELS; i++)
		stage->channels[i] =
			GOT(slub_channel_open(stage->heap, text_of("%u", i), RING_CAPACITY));
}

static void queued_prepare(struct stage *stage)
{
	channels_open(stage);
	for (uint32_t i = 0; i < stage->size; i++)
		OK(slub_send(stage->channels[i % STAGE_CHANNELS],
			     object_new(stage->heap, OBJECT_SIZE), 0, 0));
}

static void backlog_prepare(struct stage *stage)
{
	struct slub_delivery deliveries[STAGE_CHANNELS];

	channels_open(stage);
	for (size_t i = 0; i < STAGE_CHANNELS; i++)
		deliveries[i] = (struct slub_delivery){ .channel = stage->channels[i] };
	for (uint32_t i = 0; i < stage->size; i++)
		OK(slub_broadcast(stage->heap, object_new(stage->heap, OBJECT_SIZE), 0, deliveries,
				  STAGE_CHANNELS));
}

/* Leaves the reader with `*count` objects that only its holds keep. */
static void holds_add(slub_heap *reader, void *count)
{
	for (uint32_t i = 0; i < *(uint32_t *)count; i++) {
		void *object = object_new(reader, OBJECT_SIZE);

		GOT(slub_hold(reader, slub_ref_of(reader, object)));
		object_free(reader, object);
	}
}

static void held_prepare(struct stage *stage)
{
	for (uint32_t made = 0; made < stage->size; made += HOLDS_PER_READER)
		sleeper_start(&stage->daemon, holds_add, &(uint32_t){ HOLDS_PER_READER });
}

static void idler_allocate(slub_heap *heap)
{
	object_new(heap, OBJECT_SIZE);
}

static void clients_prepare(struct stage *stage)
{
	idlers_start(stage, idler_allocate);
}

/* Refusals. */

static void full_configure(struct stage *stage)
{
	static char size[16];

	snprintf(size, sizeof(size), "%uM", stage->size);
	stage->daemon.size = size;
}

static void full_prepare(struct stage *stage)
{
	while (slub_alloc(stage->heap, OBJECT_SIZE, 0))
		continue;
}

static void refusal_step(struct stage *stage)
{
	if (slub_alloc(stage->heap, OBJECT_SIZE, 0) || errno != ENOMEM)
		errx(EXIT_FAILURE, "a full heap did not give ENOMEM");
}

static const struct probe refusal = { "refusal", "a repeated refusal", MICROSECOND,
				      .step = refusal_step };

/* Holds. */

static void hold_cycle(slub_heap *heap)
{
	void *object = object_new(heap, 2 * (size_t)OBJECT_SIZE);
	slub_ref ref = slub_ref_of(heap, object);

	GOT(slub_hold(heap, ref));
	OK(slub_release(heap, ref));
	object_free(heap, object);
}

static void hold_step(struct stage *stage)
{
	hold_cycle(stage->heap);
}

static const struct probe hold = { "hold", "hold, release and free", 1, .step = hold_step };

static void reader_prepare(struct stage *stage)
{
	sleeper_start(&stage->daemon, holds_add, &stage->size);
}

static void readers_prepare(struct stage *stage)
{
	idlers_start(stage, hold_cycle);
}

/* Crowds. */

static void receivers_prepare(struct stage *stage)
{
	stage->channels[0] = GOT(slub_channel_open(stage->heap, "work", 64));
	for (uint32_t i = 0; i < stage->size; i++)
		if (!process_fork())
			for (;;)
				object_free(stage->heap,
					    GOT(slub_receive(stage->channels[0], NULL, -1)));
}

static double message_sample(struct stage *stage)
{
	int64_t start = clock_now();
	unsigned sent = 0;

	for (; sent % 100 || clock_now() - start < 200 * MILLISECOND; sent++)
		OK(slub_send(stage->channels[0], object_new(stage->heap, OBJECT_SIZE), 0, -1));
	return (double)(clock_now() - start) / sent;
}

struct team {
	struct stage *stage;
	pthread_barrier_t gate;
};

/* Returns the CPU time that the threads and the daemon use, from when all threads exist. */
static double team_run(struct stage *stage, uint32_t count, void *(*work)(void *team))
{
	AUTO_FREE pthread_t *threads = calloc(count, sizeof(*threads));
	struct team team = { .stage = stage };
	pthread_attr_t attributes;

	pthread_attr_init(&attributes);
	pthread_attr_setstacksize(&attributes, 256 * KIB);
	pthread_barrier_init(&team.gate, NULL, count + 1);
	for (uint32_t i = 0; i < count; i++)
		if (!threads || pthread_create(&threads[i], &attributes, work, &team))
			errx(EXIT_FAILURE, "cannot start %u threads", count);

	int64_t start = stage_cpu_time(stage);

	pthread_barrier_wait(&team.gate);
	for (uint32_t i = 0; i < count; i++)
		pthread_join(threads[i], NULL);
	return (double)(stage_cpu_time(stage) - start);
}

static void *newcomer_run(void *context)
{
	struct team *team = context;
	uint64_t random = (uint64_t)gettid();

	pthread_barrier_wait(&team->gate);
	for (unsigned i = 0; i < THREAD_OBJECTS; i++)
		GOT(slub_alloc(team->stage->heap, 16 + random_below(&random, 9000), 0));
	return NULL;
}

static double newcomers_sample(struct stage *stage)
{
	struct stage empty = { .daemon.size = "2G" };

	daemon_start(&empty.daemon);
	empty.heap = daemon_connect(&empty.daemon);

	double time = team_run(&empty, stage->size, newcomer_run);

	slub_disconnect(empty.heap);
	daemon_kill(&empty.daemon);
	return time / stage->size;
}

static void silent_prepare(struct stage *stage)
{
	for (uint32_t i = 0; i < stage->size; i++)
		OK(slub_channel_fd(GOT(slub_channel_open(stage->heap, text_of("%u", i), 1))));
}

static double silence_sample(struct stage *stage)
{
	int64_t start = stage_cpu_time(stage);

	sleep_for(SECOND);
	return (double)(stage_cpu_time(stage) - start);
}

static const struct probe message = { "message", "from one message to the next", 1,
				      .sample = message_sample };
static const struct probe newcomers = { "start", "a thread's first 20 objects", MICROSECOND,
					.sample = newcomers_sample };
static const struct probe silence = { "second", "a second", MICROSECOND, .sample = silence_sample };

/* Growth. */

static void reserve_outgrow(struct stage *stage, uint32_t reserve, uint32_t objects)
{
	stage->cache =
		GOT(slub_cache_create(stage->heap, "kept", OBJECT_SIZE, 0, SLUB_NO_MERGE, NULL));
	OK(slub_cache_reserve(stage->cache, reserve));
	while (objects--)
		GOT(slub_cache_alloc(stage->cache, 0));
}

static void outgrown_prepare(struct stage *stage)
{
	reserve_outgrow(stage, 1000, stage->size);
}

static void reserve_prepare(struct stage *stage)
{
	reserve_outgrow(stage, stage->size, stage->size);
}

static void growth_step(struct stage *stage)
{
	GOT(slub_cache_alloc(stage->cache, 0));
}

/* The limit keeps the daemon from growing the cache meanwhile. */
static double failure_sample(struct stage *stage)
{
	OK(slub_cache_set_limit(stage->cache, stage->size));
	while (slub_cache_alloc(stage->cache, SLUB_NOWAIT))
		continue;

	int64_t start = clock_read(CLOCK_THREAD_CPUTIME_ID);

	for (unsigned i = 0; i < BATCH; i++)
		slub_cache_alloc(stage->cache, SLUB_NOWAIT);
	return (double)(clock_read(CLOCK_THREAD_CPUTIME_ID) - start) / BATCH;
}

static void aligned_step(struct stage *stage)
{
	GOT(slub_alloc_aligned(stage->heap, 4 * KIB, 16 * KIB, 0));
}

static void aligned_prepare(struct stage *stage)
{
	for (uint32_t i = 0; i < stage->size; i++)
		aligned_step(stage);
}

static void packed_configure(struct stage *stage)
{
	stage->daemon.option = "--size-classes=packed";
}

static void packed_prepare(struct stage *stage)
{
	stage->objects = pages_new(stage->size * sizeof(void *), MAP_PRIVATE);
	for (uint32_t i = 0; i < stage->size; i++)
		stage->objects[i] = object_new(stage->heap, OBJECT_SIZE);
	for (uint32_t i = 0; i < stage->size; i += 2)
		object_free(stage->heap, stage->objects[i]);
	objects_hold(stage->heap, BATCH, 96);
}

static double packed_sample(struct stage *stage)
{
	daemon_control(&stage->daemon, "check");

	int64_t start = clock_read(CLOCK_THREAD_CPUTIME_ID);

	object_new(stage->heap, 96);
	return (double)(clock_read(CLOCK_THREAD_CPUTIME_ID) - start);
}

static const struct probe growth = { "alloc", "one more", 1, .step = growth_step,
				     .most_steps = 100000 };
static const struct probe failure = { "failure", "a failing `SLUB_NOWAIT`", 1,
				      .sample = failure_sample };
static const struct probe aligned = { "alloc", "one more", MICROSECOND, .step = aligned_step,
				      .most_steps = 100 };
static const struct probe packed = { "alloc", "96 B after a sweep", MICROSECOND,
				     .sample = packed_sample };

/* Quotas. A tenth of the size 1 is 0, which stands for no quota. */

static void quota_configure(struct stage *stage)
{
	stage->daemon.option = stage->size ? "--quota=1G" : NULL;
}

static void *pairs_run(void *context)
{
	struct team *team = context;
	slub_heap *heap = team->stage->heap;

	pthread_barrier_wait(&team->gate);
	for (unsigned i = 0; i < THREAD_PAIRS; i++)
		object_free(heap, object_new(heap, OBJECT_SIZE));
	return NULL;
}

static double one_thread_sample(struct stage *stage)
{
	return team_run(stage, 1, pairs_run) / THREAD_PAIRS;
}

static double two_threads_sample(struct stage *stage)
{
	return team_run(stage, 2, pairs_run) / THREAD_PAIRS / 2;
}

static const struct probe one_thread = { "one", "a pair", 1, .sample = one_thread_sample };
static const struct probe two_threads = { "two", "a pair in each of two threads", 1,
					  .sample = two_threads_sample };

/* clang-format off */
static const struct scene scenes[] = {
	{ "objects", "40M objects", 40000000, .prepare = objects_prepare,
	  .probes = { &death, &death_wait, &audit } },
	{ "turns", "10M objects of 4 owners in turn", 10000000, .prepare = turns_prepare,
	  .probes = { &death, &death_wait, &audit } },
	{ "queued", "4M queued messages", 4000000, .prepare = queued_prepare,
	  .probes = { &death, &death_wait, &sender_death, &sender_wait, &audit } },
	{ "backlog", "1M broadcasts in 4 channels", 1000000, .prepare = backlog_prepare,
	  .probes = { &death, &death_wait, &audit } },
	{ "held", "250,000 holds of 100 readers", 250000, .prepare = held_prepare,
	  .probes = { &death, &death_wait, &audit } },
	{ "idle", "8,000 idle clients", 8000, .prepare = clients_prepare,
	  .probes = { &death, &death_wait, &audit } },
	{ "full", "a full heap of 2,000 MiB", 2000, .prepare = full_prepare,
	  .probes = { &refusal }, .configure = full_configure },
	{ "reader", "16,000 holds of another", 16000, .prepare = reader_prepare,
	  .probes = { &hold } },
	{ "readers", "2,000 idle former readers", 2000, .prepare = readers_prepare,
	  .probes = { &hold } },
	{ "receivers", "100 blocked receivers", 100, .prepare = receivers_prepare,
	  .probes = { &message } },
	{ "threads", "2,000 threads on an empty heap", 2000,
	  .probes = { &newcomers } },
	{ "silent", "1,000 silent descriptors", 1000, .prepare = silent_prepare,
	  .probes = { &silence } },
	{ "outgrown", "8M objects, 1,000 of them reserved", 8000000, .prepare = outgrown_prepare,
	  .probes = { &growth, &failure } },
	{ "reserve", "a used-up reserve of 1M", 1000000, .prepare = reserve_prepare,
	  .probes = { &growth, &failure } },
	{ "aligned", "20,000 of 4 KiB, aligned to 16 KiB", 20000, .prepare = aligned_prepare,
	  .probes = { &aligned } },
	{ "packed", "2M packed holes of 64 B", 4000000, .prepare = packed_prepare,
	  .probes = { &packed }, .configure = packed_configure },
};

static const struct scene quota_scene = {
	"quota", "a quota of 1 GiB", 1,
	.probes = { &one_thread, &two_threads }, .configure = quota_configure,
};
/* clang-format on */

void measure_costs(void)
{
	bool works = scenes_run("costs", scenes, ARRAY_SIZE(scenes));

	if (!scenes_run("quota", &quota_scene, 1) || !works)
		exit(EXIT_FAILURE);
}

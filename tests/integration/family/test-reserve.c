/* Slabs that stay: reserves, and caches for DMA. */
#include "shm/partial.h"
#include "tests/integration/family/attribute.h"
#include "tests/integration/family/inside.h"

#include <fcntl.h>
#include <liburing.h>
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>

enum {
	SIZE = 1500,
	RESERVE = 600,
	BLOCK = 4096,
	BLOCKS = 32,
	MAX_REGIONS = 512,
};

/* AddressSanitizer's shadow memory faults by itself. */
extern void __asan_init(void) __attribute__((weak));

static slub_cache *frames_open(slub_heap *heap)
{
	return got(slub_cache_create(heap, "frames", SIZE, 0, 0, NULL));
}

static void frames_cycle(slub_cache *cache, size_t count, void **objects)
{
	for (size_t at = 0; at < count; at++) {
		char *object = got(slub_cache_alloc(cache, SLUB_NOWAIT));

		object[0] = object[SIZE - 1] = (char)at;
		objects[at] = object;
	}
	for (size_t at = 0; at < count; at++) {
		assert_int_equal(*(char *)objects[at], (char)at);
		assert_ok(slub_cache_free(cache, objects[at]));
	}
}

struct trial {
	struct slubd *slubd;
	unsigned cpu;
	long faults;
	int made; /* the system call that was caught */
	bool ready, go;
};

static struct trial *trial;

/* Not _exit(): ASan makes a system call before a function that does not return. */
static void on_system_call(int signal, siginfo_t *info, void *context)
{
	(void)context;
	trial->made = info->si_syscall;
	syscall(SYS_exit_group, signal);
}

static void system_calls_forbid(void)
{
	struct sigaction action = { .sa_sigaction = on_system_call, .sa_flags = SA_SIGINFO };
	struct sock_filter code[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_exit_group, 2, 0),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_getrusage, 1, 0),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_TRAP),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
	};

	must(sigaction(SIGSYS, &action, NULL));
	must(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
	must(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER,
		   &(struct sock_fprog){ ARRAY_SIZE(code), code }));
}

static long faults_so_far(void)
{
	struct rusage usage;

	must(getrusage(RUSAGE_THREAD, &usage));
	return usage.ru_minflt + usage.ru_majflt;
}

/* It first uses another cache, as a real-time program warms up its own stack and code. */
static void trial_run(void *unused)
{
	slub_heap *heap = client_new(trial->slubd);
	slub_cache *cache = frames_open(heap);
	slub_cache *other = got(slub_cache_create(heap, "other", SIZE, 0, 0, NULL));
	void *objects[RESERVE] = { 0 };

	(void)unused;
	assert_ok(slub_cache_reserve(other, 1));
	frames_cycle(other, 1, objects);
	assert_ok(slub_cache_reserve(cache, RESERVE));
	cpu_pin(trial->cpu);
	store_release(&trial->ready, true);
	wait_until(load_acquire(&trial->go));
	system_calls_forbid();
	faults_so_far();

	long before = faults_so_far();

	for (int round = 0; round < 3; round++)
		frames_cycle(cache, RESERVE, objects);
	trial->faults = faults_so_far() - before;
	syscall(SYS_exit_group, 0);
}

static void trials_run(struct slubd *slubd)
{
	trial = shared_new(sizeof(*trial));
	for (unsigned cpu = 0; cpu < MIN(cpu_count(), 8); cpu++) {
		*trial = (struct trial){ .slubd = slubd, .cpu = cpu };

		pid_t child = child_start(trial_run, NULL);

		wait_until(load_acquire(&trial->ready) || child_has_ended(child));
		child_stop(slubd->pid);
		store_release(&trial->go, true);

		int status = child_wait(child);

		child_continue(slubd->pid);
		if (status == SIGSYS)
			fail_msg("it made system call %d", trial->made);
		assert_int_equal(status, 0);
		if (!__asan_init)
			assert_int_equal(trial->faults, 0);
	}
}

static void test_reserve_never_fails_faults_or_calls_the_kernel(void)
{
	trials_run(slubd_start(ARGS("--size", "64M", "--hugepages", "off")));
}

static void test_reserve_of_a_cache_that_had_cpu_lists_does_neither(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "64M", "--hugepages", "off"));
	slub_cache *cache = frames_open(client_new(slubd));
	void *objects[100];

	for (unsigned cpu = 0; cpu < MIN(cpu_count(), 8); cpu++) {
		cpu_pin(cpu);
		assert_ok(slub_cache_alloc_bulk(cache, 0, ARRAY_SIZE(objects), objects));
		assert_ok(slub_cache_free_bulk(cache, ARRAY_SIZE(objects), objects));
	}
	cpu_unpin();
	trials_run(slubd);
}

static void *share_cycle(void *cache)
{
	void *objects[RESERVE / 4];

	for (int round = 0; round < 100; round++)
		frames_cycle(cache, ARRAY_SIZE(objects), objects);
	return NULL;
}

static void test_reserve_holds_among_racing_and_stopped_threads(void)
{
	struct slubd *slubd = slubd_start_backed(ARGS("--size", "64M"));
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = frames_open(heap);
	pthread_t threads[4];

	cpu_pin(0);
	assert_ok(slub_cache_reserve(cache, RESERVE));
	slubd_kill(slubd);

	const struct shm_view *view = &heap->view;
	uint32_t leaf =
		view_pool(view, cache->handle.index, heap_arena_of(heap, heap_cpu(heap)))->root;

	cpu_unpin();
	for (int level = 1; level < SHM_MARK_LEVELS; level++)
		leaf = view->marks[leaf].children[0];
	for (size_t at = 0; at < SHM_RESERVE_STOPPED - ARRAY_SIZE(threads); at++)
		slab_withhold(heap, &view->slabs[view->marks[leaf].children[at]]);
	for (size_t at = 0; at < ARRAY_SIZE(threads); at++)
		must(-pthread_create(&threads[at], NULL, share_cycle, cache));
	for (size_t at = 0; at < ARRAY_SIZE(threads); at++)
		must(-pthread_join(threads[at], NULL));
}

/* The cache is full before it gets its reserve, whose slabs therefore lie behind many others. */
static void test_reserve_is_found_while_a_stopped_search_hides_every_slab(void)
{
	struct slubd *slubd = slubd_start_backed(ARGS("--size", "64M"));
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = frames_open(heap);
	const struct shm_slab *slab;

	do
		slab = slab_of(heap, got(slub_cache_alloc(cache, 0)));
	while (view_pool(&heap->view, slab->cache, slab->arena)->events.growths < 130);
	assert_ok(slub_cache_reserve(cache, RESERVE));
	slubd_kill(slubd);

	uint32_t root = view_pool(&heap->view, slab->cache, slab->arena)->root;
	int served = 0;

	do
		partial_unmark(&heap->view, root << 6);
	while (slub_cache_alloc(cache, SLUB_NOWAIT) && ++served);
	partial_mark(&heap->view, root << 6);
	assert_true(served > RESERVE);
	assert_null(slub_cache_alloc(cache, SLUB_NOWAIT));
}

/* It dies if it reads the descriptors in the middle of the cache. */
static void failure_run(void *slubd)
{
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = frames_open(heap);
	size_t count, page = (size_t)getpagesize();

	assert_ok(slub_cache_reserve(cache, RESERVE));

	const struct shm_slab *last = slab_of(heap, chain_fill(heap, cache, SIZE, &count));
	char *middle = (char *)&heap->view.slabs[(last - heap->view.slabs) / 2];

	signal(SIGSEGV, SIG_DFL);
	must(mprotect(middle - (uintptr_t)middle % page, page, PROT_NONE));
	assert_null(slub_cache_alloc(cache, SLUB_NOWAIT));
}

static void test_a_failure_beyond_the_reserve_passes_by_the_full_slabs(void)
{
	child_run(failure_run,
		  slubd_start(ARGS("--size", "32M", "--hugepages", "off", "--max-order", "0")));
}

static void test_reserve_outlasts_pressure_shrinking_and_the_daemon(void)
{
	struct slubd *slubd = expect_all_free(slubd_start_backed(ARGS("--size", "16M")));
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = frames_open(heap);
	void *objects[RESERVE];
	size_t count;

	assert_ok(slub_cache_reserve(cache, RESERVE));
	assert_ok(slub_cache_reserve(cache, 1));

	uint64_t kept = attribute(slubd, "frames", "objects");

	slubd_restart(slubd);
	assert_ok(slub_cache_shrink(cache));

	void *chain = chain_fill(heap, NULL, 4096, &count);

	assert_int_equal(attribute(slubd, "frames", "objects"), kept);
	assert_int_equal(attribute(slubd, "frames", "reserve"), RESERVE);
	frames_cycle(cache, RESERVE, objects);
	assert_refused(slub_cache_reserve(cache, 2 * RESERVE), ENOMEM, "heap is full");
	assert_int_equal(attribute(slubd, "frames", "reserve"), RESERVE);
	chain_free(heap, chain);

	/* What grew beyond the reserve goes back. */
	chain_free(heap, chain_fill(heap, cache, SIZE, &count));
	assert_ok(slub_cache_shrink(cache));
	assert_int_equal(attribute(slubd, "frames", "objects"), kept);
	assert_ok(slub_cache_destroy(cache));
}

static void test_reserve_is_whole_after_a_destroy_that_fails(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "16M"));
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = frames_open(heap);

	assert_ok(slub_cache_reserve(cache, RESERVE));

	uint64_t kept = attribute(slubd, "frames", "objects");
	void *object = got(slub_cache_alloc(cache, 0));
	struct shm_slab *slab = slab_of(heap, object);

	assert_refused(slub_cache_destroy(cache), EBUSY, "1 object out");
	assert_ok(slub_cache_free(cache, object));
	slab_withhold(heap, slab);
	assert_refused(slub_cache_destroy(cache), EBUSY, "in use");
	assert_int_equal(attribute(slubd, "frames", "objects"), kept);
	slab_thaw(slab);
	assert_ok(slub_cache_destroy(cache));
}

static void test_reserve_refuses_what_it_cannot_keep(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "16M"));
	slub_cache *cache = frames_open(client_new(slubd));

	assert_refused(slub_cache_reserve(NULL, 1), EINVAL, "NULL");
	assert_refused(slub_cache_reserve(cache, SIZE_MAX), ENOMEM, "more than the heap's");
	assert_refused(slub_cache_reserve(cache, 16 * MIB / SIZE), ENOMEM, "more than the heap's");
	assert_ok(slub_cache_set_limit(cache, 100));
	assert_refused(slub_cache_reserve(cache, 101), EDQUOT, "above the cache's limit");
	assert_int_equal(attribute(slubd, "frames", "objects"), 0);
	assert_ok(slub_cache_reserve(cache, 100));
	assert_refused(slub_cache_set_limit(cache, 99), EINVAL, "below the cache's reserve");
	assert_slubctl_refuses(slubd, ARGS("tune", "frames", "--limit", "8"), 1, "has a reserve");
}

static slub_cache *blocks_open(slub_heap *heap)
{
	return got(slub_cache_create(heap, "blocks", BLOCK, BLOCK, SLUB_DMA, NULL));
}

struct regions {
	struct iovec all[MAX_REGIONS];
	size_t count;
};

static struct regions regions_get(slub_cache *cache)
{
	struct regions regions = { .count = MAX_REGIONS };

	assert_ok(slub_cache_regions(cache, regions.all, &regions.count));
	return regions;
}

static int region_of(const struct regions *regions, const char *block)
{
	for (size_t at = 0; at < regions->count; at++) {
		const char *start = regions->all[at].iov_base;

		if (block >= start && block + BLOCK <= start + regions->all[at].iov_len)
			return (int)at;
	}
	fail_msg("no region has the object at %p", (const void *)block);
}

static uint64_t locked_bytes(const struct slubd *slubd)
{
	AUTO_FREE char *status = file_read(text_format("/proc/%d/status", slubd->pid));

	return strtoull(strstr(status, "VmLck:") + strlen("VmLck:"), NULL, 10) * KIB;
}

static void test_dma_slabs_are_locked_and_stay_until_the_cache_goes(void)
{
	struct slubd *slubd =
		expect_all_free(slubd_start_backed(ARGS("--size", "16M", "--max-order", "3")));
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = blocks_open(heap);
	void *blocks[BLOCKS];
	size_t count = 0;

	assert_ok(slub_cache_regions(cache, NULL, &count));
	assert_int_equal(count + locked_bytes(slubd), 0);
	/* Others' slabs in between make several regions. */
	for (size_t at = 0; at < BLOCKS; at++) {
		blocks[at] = got(slub_cache_alloc(cache, 0));
		got(slub_alloc(heap, 32 * KIB, 0));
	}

	struct regions regions = regions_get(cache);
	uint64_t bytes = 0;

	assert_true(regions.count > 1);
	for (size_t at = 0; at < regions.count; at++) {
		bytes += regions.all[at].iov_len;
		assert_true(!at ||
			    (char *)regions.all[at - 1].iov_base + regions.all[at - 1].iov_len <
				    (char *)regions.all[at].iov_base);
	}
	for (size_t at = 0; at < BLOCKS; at++)
		region_of(&regions, blocks[at]);
	assert_int_equal(attribute(slubd, "blocks", "slab_bytes"), bytes);
	assert_int_equal(locked_bytes(slubd), bytes);

	assert_ok(slub_cache_free_bulk(cache, BLOCKS, blocks));
	slubd_restart(slubd);
	slubctl_json(slubd, ARGS("shrink", "--release"));
	chain_free(heap, chain_fill(heap, NULL, 4096, &count));

	struct regions later = regions_get(cache);

	assert_memory_equal(&later, &regions, sizeof(regions));
	assert_int_equal(locked_bytes(slubd), bytes);

	count = 1;
	assert_refused(slub_cache_regions(cache, later.all, &count), ERANGE, "more regions");
	assert_int_equal(count, regions.count);
	assert_refused(slub_cache_regions(cache, NULL, &count), EINVAL, "NULL");
	assert_refused(slub_cache_regions(frames_open(heap), later.all, &count), EINVAL,
		       "SLUB_DMA");
	assert_ok(slub_cache_destroy(cache));
	assert_int_equal(locked_bytes(slubd), 0);
}

static void ring_open(struct io_uring *ring, const struct regions *regions)
{
	if (io_uring_queue_init(BLOCKS, ring, 0) < 0)
		skip_because("io_uring is forbidden here");
	assert_int_equal(io_uring_register_buffers(ring, regions->all, (unsigned)regions->count),
			 0);
}

static void ring_transfer(struct io_uring *ring, const struct regions *regions, int fd,
			  void **blocks, bool reads)
{
	for (unsigned at = 0; at < BLOCKS; at++) {
		struct io_uring_sqe *entry = io_uring_get_sqe(ring);
		int region = region_of(regions, blocks[at]);

		if (reads)
			io_uring_prep_read_fixed(entry, fd, blocks[at], BLOCK, at * (uint64_t)BLOCK,
						 region);
		else
			io_uring_prep_write_fixed(entry, fd, blocks[at], BLOCK,
						  at * (uint64_t)BLOCK, region);
	}
	assert_int_equal(io_uring_submit(ring), BLOCKS);
	for (unsigned at = 0; at < BLOCKS; at++) {
		struct io_uring_cqe *done = NULL;
		int error;

		while ((error = io_uring_wait_cqe(ring, &done)) == -EINTR)
			continue;
		assert_int_equal(error, 0);
		assert_int_equal(done->res, BLOCK);
		io_uring_cqe_seen(ring, done);
	}
}

/* Had a page been released meanwhile, the reads would succeed and their data never show. */
static void test_dma_regions_serve_as_fixed_buffers_of_io_uring(void)
{
	struct slubd *slubd = slubd_start_backed(ARGS("--size", "16M"));
	slub_cache *cache = blocks_open(client_new(slubd));
	AUTO_CLOSE int fd = must(
		open(text_format("%s/data", slubd->directory), O_RDWR | O_CREAT | O_CLOEXEC, 0600));
	void *blocks[BLOCKS];
	struct io_uring ring;

	assert_ok(slub_cache_reserve(cache, BLOCKS));
	assert_ok(slub_cache_set_limit(cache, BLOCKS));

	struct regions regions = regions_get(cache);

	ring_open(&ring, &regions);
	assert_ok(slub_cache_alloc_bulk(cache, SLUB_NOWAIT, BLOCKS, blocks));
	for (size_t at = 0; at < BLOCKS; at++)
		memset(blocks[at], (int)at + 1, BLOCK);
	ring_transfer(&ring, &regions, fd, blocks, false);
	assert_ok(slub_cache_free_bulk(cache, BLOCKS, blocks));

	slubctl_json(slubd, ARGS("shrink", "--release"));
	slubd_restart(slubd);
	slubctl_json(slubd, ARGS("shrink", "--release"));
	assert_ok(slub_cache_alloc_bulk(cache, SLUB_NOWAIT | SLUB_ZERO, BLOCKS, blocks));
	ring_transfer(&ring, &regions, fd, blocks, true);
	for (size_t at = 0; at < BLOCKS; at++)
		assert_true(bytes_are(blocks[at], BLOCK, (uint8_t)(at + 1)));
	io_uring_queue_exit(&ring);

	for (void *block; (block = slub_cache_alloc(cache, 0));)
		region_of(&regions, block);
	assert_int_equal(errno, EDQUOT);
}

struct victim {
	struct slubd *slubd;
	uint64_t offsets[BLOCKS];
	bool ready;
};

static void victim_run(void *context)
{
	struct victim *victim = context;
	slub_heap *heap = client_new(victim->slubd);
	slub_cache *cache = blocks_open(heap);

	for (size_t at = 0; at < BLOCKS; at++) {
		void *block = got(slub_cache_alloc(cache, 0));

		victim->offsets[at] = slub_offset_of(heap, block);
		if (at % 2)
			got(slub_ref_of(heap, block));
	}
	got(slub_alloc(heap, BLOCK, 0));
	store_release(&victim->ready, true);
	child_idle();
}

/* Returns the time just before the kill. */
static int64_t victim_kill(struct victim *victim)
{
	victim->ready = false;

	pid_t child = child_start(victim_run, victim);

	wait_until(load_acquire(&victim->ready));

	int64_t now = clock_now();

	child_kill(child);
	return now;
}

static void test_dma_objects_of_the_dead_are_quarantined(void)
{
	struct victim *victim = shared_new(sizeof(*victim));
	struct slubd *slubd = victim->slubd = expect_all_free(
		slubd_start_backed(ARGS("--size", "16M", "--dma-quarantine", "600")));
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = blocks_open(heap);
	void *blocks[2 * BLOCKS];

	assert_ok(slub_cache_set_limit(cache, ARRAY_SIZE(blocks)));
	victim_kill(victim);
	assert_int_equal(slubd_active_bytes(slubd), 0);
	slubd_restart(slubd);
	assert_int_equal(attribute(slubd, "blocks", "quarantined_objects"), BLOCKS);
	assert_contains(slubctl_run(slubd, ARGS("metrics"))->out,
			"\nslubd_quarantined_objects 32\n");
	assert_ok(slub_cache_alloc_bulk(cache, 0, BLOCKS, blocks));
	assert_fails(slub_cache_alloc(cache, 0), EDQUOT, "limit");
	for (size_t at = 0; at < BLOCKS * (size_t)BLOCKS; at++)
		assert_ptr_not_equal(blocks[at / BLOCKS],
				     slub_at(heap, victim->offsets[at % BLOCKS]));
	assert_ok(slub_cache_free_bulk(cache, BLOCKS, blocks));
	assert_refused(slub_cache_destroy(cache), EBUSY, "in quarantine");

	slubd_kill(slubd);
	slubd_launch(slubd, ARGS("--dma-quarantine", "0.5"));

	int64_t killed_at = victim_kill(victim);

	wait_until(!slub_cache_alloc_bulk(cache, 0, ARRAY_SIZE(blocks), blocks));
	assert_true(clock_now() - killed_at >= 500 * MILLISECOND);
	assert_ok(slub_cache_free_bulk(cache, ARRAY_SIZE(blocks), blocks));
	assert_ok(slub_cache_destroy(cache));
}

/* For this process and those that it starts, also as root. */
static void locking_limit(rlim_t bytes)
{
	must(setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){ bytes, bytes }));
	if (!geteuid())
		must(prctl(PR_CAPBSET_DROP, CAP_IPC_LOCK, 0, 0, 0));
}

static void locking_run(void *unused)
{
	(void)unused;
	locking_limit(256 * KIB);

	struct slubd *slubd = slubd_start_backed(ARGS("--size", "16M"));
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = blocks_open(heap);
	slub_cache *other = got(slub_cache_create(heap, "other", 64, 0, 0, NULL));
	size_t count = 1;

	assert_ok(slub_cache_free(other, got(slub_cache_alloc(other, 0))));
	/* What the first CPU's list holds must come back before the refusal. */
	cpu_pin(0);
	got(slub_cache_alloc(cache, 0));
	cpu_pin(1);
	while (slub_cache_alloc(cache, 0))
		count++;
	assert_fails(slub_cache_alloc(cache, 0), ENOMEM, "cannot lock more memory");
	assert_fails(slub_cache_alloc(cache, SLUB_NOWAIT), ENOMEM, "");
	assert_int_equal(count * BLOCK, 256 * KIB);
	/* The heap is not short of memory, so other caches keep their empty slabs. */
	assert_int_not_equal(cache_slabs(slubd, "other"), 0);

	uint64_t slabs = cache_slabs(slubd, "blocks");

	slubd_restart(slubd);
	assert_null(strstr(slubd_log(slubd), "could not be locked"));
	locking_limit(128 * KIB);
	slubd_restart(slubd);
	assert_contains(slubd_log(slubd),
			text_format("warning: %" PRIu64 " slabs of DMA caches could not be locked",
				    slabs / 2));
	assert_int_equal(
		json_number(slubctl_json(slubd, ARGS("cache", "show", "blocks")), "unlocked_slabs"),
		slabs / 2);
	assert_contains(slubctl_run(slubd, ARGS("check"))->out, "not locked in memory");
	support_finish();
}

static void test_dma_beyond_the_limit_on_locking_is_refused_or_reported(void)
{
	child_run(locking_run, NULL);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_reserve_never_fails_faults_or_calls_the_kernel),
		TEST(test_reserve_of_a_cache_that_had_cpu_lists_does_neither),
		TEST(test_reserve_holds_among_racing_and_stopped_threads),
		TEST(test_reserve_is_found_while_a_stopped_search_hides_every_slab),
		TEST(test_a_failure_beyond_the_reserve_passes_by_the_full_slabs),
		TEST(test_reserve_outlasts_pressure_shrinking_and_the_daemon),
		TEST(test_reserve_is_whole_after_a_destroy_that_fails),
		TEST(test_reserve_refuses_what_it_cannot_keep),
		TEST(test_dma_slabs_are_locked_and_stay_until_the_cache_goes),
		TEST(test_dma_regions_serve_as_fixed_buffers_of_io_uring),
		TEST(test_dma_objects_of_the_dead_are_quarantined),
		TEST(test_dma_beyond_the_limit_on_locking_is_refused_or_reported),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

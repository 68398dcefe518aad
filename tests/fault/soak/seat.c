/* A client's signals come from a timer that it sets itself. The timer's interrupt falls on any
 * instruction, whereas a signal from another process mostly finds its target off the CPU. */
#include "tests/fault/soak/seat.h"

#include "tests/fault/soak/account.h"
#include "tests/fault/soak/load.h"

#include <pthread.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#define LONGEST_FUSE (300 * MICROSECOND)

enum {
	MAX_LIFE_STEPS = 600,
	SURVIVOR_BURST = 64, /* steps between naps, which leave the CPUs to the others */
	SURVIVOR_STOP_STEPS = 4096,
	MAX_STOP_KILLS = 24,
};

struct client {
	slub_heap *heap; /* the seat's, or NULL to connect anew */
	unsigned seat;
	uint32_t life;
	uint64_t seed;
	uint64_t steps;
	uint64_t stop_step;
	uint64_t kill_step;
	timer_t stopper;
	timer_t killer;
};

struct thread {
	struct client *client;
	pthread_t id;
	struct load load;
};

static const char *socket_path;

static timer_t timer_new(int signal)
{
	struct sigevent event = { .sigev_notify = SIGEV_SIGNAL, .sigev_signo = signal };
	timer_t timer;

	must(timer_create(CLOCK_MONOTONIC, &event, &timer));
	return timer;
}

static void timer_light(timer_t timer, uint64_t *random)
{
	int64_t fuse = 1 + (int64_t)random_below(random, LONGEST_FUSE);

	must(timer_settime(timer, 0, &(struct itimerspec){ .it_value = clock_timespec(fuse) },
			   NULL));
}

static void client_doom(const struct client *client, uint64_t *random)
{
	store_ordered(&board->seats[client->seat].life, 0);
	store_ordered(&board->dying, load_ordered(&board->seats[client->seat].owner));
	timer_light(client->killer, random);
}

static void examination_take(slub_heap *heap)
{
	enum examination examination = load_ordered(&board->examination);

	if (examination == EXAMINE_NOTHING)
		return;
	if (account_has_quota(heap))
		(examination == EXAMINE_EXHAUST ? account_exhaust : account_verify)(heap);
	store_ordered(&board->examination, EXAMINE_NOTHING);
}

/* Waits out a quiet moment, in which `examined`, unless it is NULL, takes the examinations. */
static void work_begin(slub_heap *examined)
{
	for (board_add(busy, 1); load_ordered(&board->quiet); board_add(busy, 1)) {
		board_add(busy, UINT32_MAX);
		while (load_ordered(&board->quiet)) {
			if (examined)
				examination_take(examined);
			nap(MILLISECOND);
		}
	}
}

static void work_end(void)
{
	board_add(busy, UINT32_MAX);
}

static void *thread_run(void *context)
{
	struct thread *thread = context;
	struct client *client = thread->client;
	struct load *load = &thread->load;
	slub_heap *examined = load->seat == EXAMINED_SEAT && !load->thread ? load->heap : NULL;

	if (load->immortal)
		work_begin(examined);
	while (!load->immortal || !board_is_done()) {
		uint64_t step = __atomic_add_fetch(&client->steps, 1, __ATOMIC_RELAXED);

		if (load->immortal ? step % SURVIVOR_STOP_STEPS == 0 : step == client->stop_step)
			timer_light(client->stopper, &load->random);
		if (step == client->kill_step)
			client_doom(client, &load->random);
		load_step(load);
		if (step % SURVIVOR_BURST)
			continue;
		board_add(steps, SURVIVOR_BURST);
		if (!load->immortal)
			continue;
		work_end();
		nap(5 * MILLISECOND);
		work_begin(examined);
	}
	load_finish(load);
	work_end();
	return NULL;
}

/* Connecting fails at once while the daemon is away. */
static slub_heap *heap_connect(void)
{
	int64_t start = clock_now();
	slub_heap *heap;

	while (!(heap = slub_connect(socket_path, 0)))
		expect_call((errno == ECONNREFUSED || errno == ENOENT || errno == ETIMEDOUT) &&
			    runner_pause(start));
	expect_call(!slub_set_timeout(heap, (int)(runner_patience / MILLISECOND)));
	return heap;
}

static void client_run(void *context)
{
	struct client *client = context;
	struct thread threads[MAX_THREADS];
	uint64_t random = client->seed;
	bool immortal = client->seat < SURVIVORS;
	unsigned count = immortal ? 2 : 1 + (unsigned)random_below(&random, MAX_THREADS);

	/* The daemon runs out of tags for these programs, and has to reuse some. */
	if (client->seat == EXAMINED_SEAT || random_below(&random, 4))
		must(prctl(PR_SET_NAME, text_format("soak-%u", client->life)));
	client->stopper = timer_new(SIGSTOP);
	client->killer = timer_new(SIGKILL);
	if (!immortal) {
		client->kill_step = random_below(&random, MAX_LIFE_STEPS);
		client->stop_step = random_below(&random, 4 * MAX_LIFE_STEPS);
	}
	/* Some die while they connect. */
	if (!immortal && client->kill_step < MAX_LIFE_STEPS / 20) {
		client->kill_step = 0;
		client_doom(client, &random);
	}

	slub_heap *heap = client->heap ?: heap_connect();
	slub_owner owner = slub_self(heap);

	expect_call(owner);
	store_ordered(&board->seats[client->seat].owner, owner);
	for (unsigned at = count; at--;) {
		threads[at] = (struct thread){ .client = client,
					       .load = { .heap = heap,
							 .life = client->life,
							 .seat = client->seat,
							 .thread = at,
							 .random = random_next(&random),
							 .immortal = immortal } };
		if (client->seat == CROWDED_SEAT && !at)
			threads[at].load.connect = heap_connect;
		if (at)
			must(-pthread_create(&threads[at].id, NULL, thread_run, &threads[at]));
	}
	thread_run(threads);
	for (unsigned at = 1; at < count; at++)
		pthread_join(threads[at].id, NULL);
	store_ordered(&board->seats[client->seat].life, 0);
}

/* Lasts while other clients come, work and die, none of which may wait for the stopped one. */
static void stop_sit_out(uint64_t *random)
{
	board_add(stops, 1);
	if (exchange(&board->long_stop, true))
		return;

	uint64_t until = load_ordered(&board->kills) + 1 + random_below(random, MAX_STOP_KILLS);

	wait_until(load_ordered(&board->kills) >= MIN(until, board->kills_wanted - 1) ||
		   load_ordered(&board->quiet));
	store_ordered(&board->long_stop, false);
}

static void client_see_out(struct client *client)
{
	uint64_t random = ~client->seed;
	bool immortal = client->seat < SURVIVORS;
	int status;

	if (!immortal)
		work_begin(NULL);
	store_ordered(&board->seats[client->seat].life, client->life);

	pid_t child = child_start(client_run, client);

	while (must(waitpid(child, &status, WUNTRACED)) && WIFSTOPPED(status)) {
		bool kills = !immortal && random_below(&random, 2);

		stop_sit_out(&random);
		if (kills)
			store_ordered(&board->seats[client->seat].life, 0);
		must(kill(child, kills ? SIGKILL : SIGCONT));
	}
	child_disown(child);
	expect(immortal ? !status : WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL,
	       "client %u ended with the wait status %#x", client->life, status);
	if (immortal)
		return;
	if (exchange(&board->seats[client->seat].transfers, 0))
		store_ordered(&board->in_doubt, true);
	board_add(kills, 1);
	work_end();
}

/* A change of uid resets both settings. The group stays, and admits the seat to the socket. */
static void guest_become(void)
{
	pid_t parent = getppid();

	must(setuid(GUEST_UID));
	must(prctl(PR_SET_DUMPABLE, 1));
	must(prctl(PR_SET_PDEATHSIG, SIGKILL));
	assert_int_equal(getppid(), parent);
}

void seat_run(unsigned seat, const char *socket)
{
	socket_path = socket;
	if (!geteuid() && GUEST_SEATS >> seat & 1)
		guest_become();

	slub_heap *heap = heap_connect();

	assert_true(seat % 2 == 0 || !have_rseq());
	while (seat < SURVIVORS ? !board_is_done()
				: board_add(kills_begun, 1) <= board->kills_wanted) {
		struct client client = { .seat = seat, .life = board_add(lives, 1) * SEATS + seat };
		uint64_t random = board->seed ^ (uint64_t)client.life << 32;

		client.seed = random_next(&random);
		client.heap = random_below(&random, 2) ? heap : NULL;
		client_see_out(&client);
	}
	slub_disconnect(heap);
}

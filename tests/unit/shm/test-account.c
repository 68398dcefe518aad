#include "shm/account.h"
#include "tests/unit/served.h"

/* Returns the usage after a correction by a walk that counted `bytes`, during which 30 bytes were
 * charged and 20 released. The usage was 100 before it, and the sums wrap around meanwhile. */
static int64_t usage_corrected(uint64_t bytes)
{
	struct shm_account account = { .charged = UINT64_MAX - 5, .released = UINT64_MAX - 105 };
	struct turnover before = account_read(&account);

	account_charge(&account, 30);
	account_release(&account, 20);
	account_correct(&account, account_error(before, account_read(&account), bytes));
	return turnover_usage(account_read(&account));
}

static void test_a_walk_corrects_only_what_no_race_explains(void)
{
	for (uint64_t bytes = 80; bytes <= 130; bytes++)
		assert_int_equal(usage_corrected(bytes), 110);
	assert_int_equal(usage_corrected(131), 111);
	assert_int_equal(usage_corrected(79), 109);
	assert_int_equal(usage_corrected(0), 30);
}

struct scene {
	struct served *served;
	slub_heap *heap;
	struct shm_account *own;
	struct shm_account *program;
};

/* A client that has half of its quota of 1 MiB in use. */
static struct scene scene_new(void)
{
	struct scene scene = { .served = served_start(rig_settings()) };
	struct heap *heap = scene.served->heap;

	assert_int_equal(served_eval(scene.served,
				     heap_set_quotas(heap, &(struct heap_quotas){ .usual = MIB })),
			 0);
	scene.heap = served_connect(scene.served);
	scene.own = &view_client(&heap->storage.view, slub_self(scene.heap))->account;
	scene.program = &heap->storage.view.programs[1].account;
	got(slub_alloc(scene.heap, 256 * KIB, 0));
	got(slub_alloc(scene.heap, 256 * KIB, SLUB_PERSIST));
	return scene;
}

static void assert_half_is_left(const struct scene *scene)
{
	void *half = got(slub_alloc(scene->heap, 512 * KIB, 0));

	assert_fails(slub_alloc(scene->heap, 8, 0), EDQUOT, "quota");
	assert_ok(slub_free(scene->heap, half));
}

/* That is what a process leaves that dies after it has taken an object, and before it counts. */
static void test_a_client_s_account_is_recounted_before_a_refusal(void)
{
	struct scene scene = scene_new();

	account_charge(scene.own, 64 * MIB);
	assert_half_is_left(&scene);
}

static void attach(void *heap)
{
	got(slub_self(heap));
}

static void test_a_program_s_account_is_recounted_after_a_kill(void)
{
	struct scene scene = scene_new();
	pid_t child = served_child(scene.served, attach, scene.heap);

	served_pause(scene.served);
	rig_allow_audits(scene.served->heap);
	rig_sweep(scene.served->heap);
	account_charge(scene.program, 256 * KIB);
	served_resume(scene.served);
	child_kill(child);
	assert_half_is_left(&scene);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_walk_corrects_only_what_no_race_explains),
		TEST(test_a_client_s_account_is_recounted_before_a_refusal),
		TEST(test_a_program_s_account_is_recounted_after_a_kill),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

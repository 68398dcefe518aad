#include "tests/unit/served.h"

#include <sys/prctl.h>

enum {
	LATECOMERS = SHM_MAX_PROGRAMS + 100,
};

static struct heap_credentials credentials_of(const char *kind, unsigned number)
{
	struct heap_credentials credentials = { .pid = getpid(), .uid = geteuid() };

	snprintf(credentials.command, sizeof(credentials.command), "%s%u", kind, number);
	return credentials;
}

/* Returns the tag that a client of the program gets. It asks again as the daemon's peers do. */
static uint32_t visit(struct heap *heap, struct heap_credentials credentials)
{
	struct heap_identity identity;
	struct failure failure;
	int error;

	wait_until((error = heap_attach(heap, &credentials, &identity, &failure)) != -EINPROGRESS ||
		   !rig_turn(heap));
	assert_int_equal(error, 0);
	close(identity.lock_fd);
	wait_until(rig_turn(heap) && rig_has_forgotten(heap, identity.owner));
	return identity.program;
}

/* The same without a client, which is quicker. */
static uint32_t tag_of(struct heap *heap, struct heap_credentials credentials)
{
	uint32_t tag;

	return program_find(&heap->registry, &credentials, &tag) ? visit(heap, credentials) : tag;
}

static void object_persist(struct heap *heap, uint32_t tag)
{
	struct heap_cache_id cache = rig_cache(heap, "kept", 64);
	struct actor *actor = actor_new(heap);

	rig_grow(heap, cache);

	struct shm_object object = actor_take(actor, cache);

	heap->storage.view.words[object.index] =
		word_pass(object.word, program_persist(&heap->registry, tag));
	actor_die(actor);
}

/* Asserts that each of many new programs gets a tag, and never `kept`. */
static void latecomers_pass(struct heap *heap, const char *kind, uint32_t kept, bool persist)
{
	for (unsigned at = 0; at < LATECOMERS; at++) {
		struct heap_credentials credentials = credentials_of(kind, at);
		uint32_t tag = at % 256 ? tag_of(heap, credentials) : visit(heap, credentials);

		assert_in_range(tag, 1, SHM_MAX_PROGRAMS);
		assert_int_not_equal(tag, kept);
		if (persist)
			program_persist(&heap->registry, tag);
	}
}

static void test_tags_come_back_without_an_audit(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct actor *actor = actor_new(heap);

	rig_forbid_audits(heap);
	latecomers_pass(heap, "brief",
			client_live(&heap->registry, actor->owner % SHM_MAX_CLIENTS)->program,
			false);
}

enum way {
	BY_FLAG,
	BY_GIFT,
	BY_NAME,
	BY_OPENING,
	WAYS
};

struct keeper {
	const char *socket;
	enum way way;
};

static void keeper_run(void *context)
{
	const struct keeper *keeper = context;
	struct heap_credentials credentials = credentials_of("keeper", keeper->way);

	must(prctl(PR_SET_NAME, credentials.command));

	slub_heap *heap = got(slub_connect(keeper->socket, 0));
	void *object = got(slub_alloc(heap, 64, 0));

	if (keeper->way == BY_FLAG)
		got(slub_alloc(heap, 64, SLUB_PERSIST));
	else if (keeper->way == BY_GIFT)
		got(slub_give(heap, object, SLUB_HEAP));
	else if (keeper->way == BY_NAME)
		assert_ok(slub_publish(heap, "published", object));
	else
		got(slub_object_open(heap, "opened", 64));
}

static void test_a_tag_with_an_object_stays_though_no_audit_has_seen_it(void)
{
	struct served *served = served_start(rig_settings());
	struct heap *heap = served->heap;

	for (enum way way = 0; way < WAYS; way++)
		child_kill(
			served_child(served, keeper_run, &(struct keeper){ served->socket, way }));
	served_pause(served);
	wait_until(rig_turn(heap) && !heap->registry.clients.live &&
		   !heap->registry.clients.leaving);
	latecomers_pass(heap, "brief", 0, false);
	for (enum way way = 0; way < WAYS; way++)
		assert_int_equal(visit(heap, credentials_of("keeper", way)), way + 1);
}

static void test_tags_come_back_when_their_persistent_objects_are_gone(void)
{
	struct heap *heap = rig_start(rig_settings());
	uint32_t kept = visit(heap, credentials_of("keeper", 0));

	object_persist(heap, kept);
	latecomers_pass(heap, "first", kept, true);
	latecomers_pass(heap, "second", kept, true);
	assert_int_equal(visit(heap, credentials_of("keeper", 0)), kept);
}

static void test_tags_stay_and_come_back_across_a_restart(void)
{
	struct heap_settings settings = rig_settings();

	settings.backing_dir = temp_memory_dir();

	struct heap *heap = rig_start(settings);
	uint32_t kept = visit(heap, credentials_of("keeper", 0));

	object_persist(heap, kept);
	latecomers_pass(heap, "before", kept, true);
	heap = rig_restart(heap, settings);
	latecomers_pass(heap, "after", kept, false);
	assert_int_equal(visit(heap, credentials_of("keeper", 0)), kept);
}

static void test_the_audit_corrects_a_program_s_account(void)
{
	struct heap *heap = rig_start(rig_settings());

	assert_int_equal(heap_set_quotas(heap, &(struct heap_quotas){ .usual = MIB }), 0);

	uint32_t tag = visit(heap, credentials_of("keeper", 0));
	struct shm_account *account = &heap->storage.view.programs[tag].account;

	object_persist(heap, tag);
	rig_sweep(heap);
	assert_int_equal(turnover_usage(account_read(account)), 64);
	account_charge(account, MIB);
	rig_sweep(heap);
	assert_int_equal(turnover_usage(account_read(account)), 64);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_tags_come_back_without_an_audit),
		TEST(test_a_tag_with_an_object_stays_though_no_audit_has_seen_it),
		TEST(test_tags_come_back_when_their_persistent_objects_are_gone),
		TEST(test_tags_stay_and_come_back_across_a_restart),
		TEST(test_the_audit_corrects_a_program_s_account),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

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

	return program_find(&heap->registry, credentials.uid, credentials.command, &tag)
		       ? visit(heap, credentials)
		       : tag;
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

static int rename_ask(struct heap *heap, struct heap_identity identity, const char *name)
{
	struct heap_rename rename = {
		identity.owner, identity.key, { name, strlen(name) }, identity.program
	};
	struct failure failure;

	return heap_rename(heap, &rename, &failure);
}

static struct heap_identity attach(struct heap *heap, uid_t uid, const char *kind)
{
	struct heap_credentials credentials = credentials_of(kind, 0);
	struct heap_identity identity;
	struct failure failure;

	credentials.uid = uid;
	assert_int_equal(heap_attach(heap, &credentials, &identity, &failure), 0);
	return identity;
}

static void test_only_the_client_itself_can_rename(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct heap_identity one = attach(heap, 1, "one"), other = attach(heap, 2, "other");
	struct heap_identity forged = one;

	forged.key = other.key;
	assert_int_equal(rename_ask(heap, forged, "new"), -EPERM);
	forged = one;
	forged.program = other.program;
	assert_int_equal(rename_ask(heap, forged, "new"), -EINVAL);
	assert_int_equal(rename_ask(heap, one, "a\nb"), -EINVAL);
	assert_string_equal(client_command(&heap->registry, one.owner % SHM_MAX_CLIENTS), "one0");
	close(one.lock_fd);
	close(other.lock_fd);
}

static void test_a_tag_stays_while_its_client_has_not_heard_of_the_rename(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct heap_identity identity = attach(heap, 1, "deaf");

	assert_int_equal(rename_ask(heap, identity, "second"), 0);
	assert_int_equal(rename_ask(heap, identity, "third"), 0);
	latecomers_pass(heap, "a long name to be replaced ", identity.program, false);
	close(identity.lock_fd);
}

static void test_accounts_share_no_tag_when_names_have_run_out(void)
{
	struct heap *heap = rig_start(rig_settings());
	uint32_t tag;

	for (unsigned at = 0;
	     !program_find(&heap->registry, 1, credentials_of("busy", at).command, &tag) && tag;
	     at++)
		heap->registry.programs.all[tag].clients++;

	struct heap_identity late[] = { attach(heap, 1, "late"), attach(heap, 1, "later"),
					attach(heap, 2, "late") };

	assert_int_equal(late[0].program, late[1].program);
	assert_int_not_equal(late[0].program, late[2].program);
	assert_int_equal(rename_ask(heap, late[1], "latest"), -ENOSPC);
	assert_string_equal(client_command(&heap->registry, late[1].owner % SHM_MAX_CLIENTS),
			    "later0");
	for (size_t at = 0; at < ARRAY_SIZE(late); at++)
		close(late[at].lock_fd);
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
		TEST(test_only_the_client_itself_can_rename),
		TEST(test_a_tag_stays_while_its_client_has_not_heard_of_the_rename),
		TEST(test_accounts_share_no_tag_when_names_have_run_out),
		TEST(test_the_audit_corrects_a_program_s_account),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

/* A client for a debugger or a tracer to watch. It prints what they should find, and calls
 * scene_is_set() when it is ready: `scene objects [SOCKET]` or `scene events`. */
#include "got.h"

#include <err.h>
#include <inttypes.h>
#include <sched.h>
#include <slub.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
	OFFSET_BIAS = 2 << 20, /* as docs/inspecting.md has it */
	ABANDONED = 7,
	KEPT = 3,
};

static slub_heap *heap;
char *owned, *offered, *persistent, *freed, *named, *large, *foreign, *elsewhere, *sent, *lent;
char *root, *member, *mapped;
const char *claimed, *returned;

__attribute__((noinline)) void scene_is_set(void);

void scene_is_set(void)
{
	fflush(stdout);
}

static void claims_make(void)
{
	slub_channel *pool = got(slub_channel_create(heap, "pool", 4, SLUB_ACKED));

	for (int count = 0; count < 2; count++)
		got(!slub_send(pool, slub_alloc(heap, 64, 0), 0, 0));
	returned = got(slub_claim(pool, NULL, NULL, 0));
	claimed = got(slub_claim(pool, NULL, NULL, 0));
	got(!slub_nack(pool, returned));
}

static char *object_of_child(void)
{
	int to_parent[2];
	int to_child[2];
	uint64_t offset;

	got(!pipe(to_parent) && !pipe(to_child));

	pid_t child = fork();

	if (!child) {
		close(to_child[1]);
		offset = slub_offset_of(heap, slub_alloc(heap, 64, 0));
		got(write(to_parent[1], &offset, sizeof(offset)) > 0);
		_exit((int)read(to_child[0], &offset, 1));
	}
	got(read(to_parent[0], &offset, sizeof(offset)) > 0);
	printf("child=%d\n", child);
	return got(slub_at(heap, offset));
}

static slub_ref free_while_held(void *object)
{
	slub_ref ref = got(slub_ref_of(heap, object));

	got(slub_hold(heap, ref));
	got(!slub_free(heap, object));
	return ref;
}

static void objects_make(const char *other_socket)
{
	foreign = object_of_child();
	owned = got(slub_alloc(heap, 64, 0));
	offered = got(slub_alloc(heap, 64, 0));
	persistent = got(slub_alloc(heap, 64, SLUB_PERSIST));
	large = got(slub_alloc(heap, 1 << 20, 0));
	named = got(
		slub_cache_alloc(slub_cache_create(heap, "jobs", 200, 0, SLUB_RED_ZONE, NULL), 0));
	sent = got(slub_alloc(heap, 64, SLUB_PERSIST));
	got(!slub_send(slub_channel_open(heap, "scene", 4), sent, 0, 0));
	mapped = got(slub_alloc(heap, 64, 0));
	got(!slub_map_put(slub_map_open(heap, "scene", 4, 0, 0), "key", 3, mapped, 64, NULL));
	claims_make();
	lent = got(slub_alloc(heap, 64, 0));
	free_while_held(lent);
	root = got(slub_alloc(heap, 32, SLUB_GROUP));
	member = got(slub_alloc_in(heap, root, 64, 0, 0));
	printf("root=%p\n", (void *)root);
	freed = got(slub_alloc(heap, 64, 0));
	got(!slub_free(heap, freed));
	if (other_socket)
		elsewhere = got(slub_alloc(slub_connect(other_socket, 0), 512, 0));
	printf("pid=%d\nowner=%u\n", getpid(), slub_self(heap));
	printf("ref=0x%016" PRIx64 "\n", got(slub_ref_of(heap, offered)));
	printf("offset=%#" PRIx64 "\n", slub_offset_of(heap, owned));
	scene_is_set();
}

static void *expect(const char *probe, void *object)
{
	printf("expect %s %" PRIu64 "\n", probe, got(slub_offset_of(heap, object)) - OFFSET_BIAS);
	return object;
}

static void every_path_take(slub_cache *cache)
{
	void *objects[4];
	void *object = expect("alloc", slub_alloc(heap, 64, 0));
	void *moved = expect("alloc", slub_realloc(heap, expect("free", object), 5000, 0));

	got(!slub_free(heap, expect("free", moved)));
	got(!slub_free(heap, expect("free", expect("alloc", slub_calloc(heap, 1, 64, 0)))));
	got(!slub_free(heap, expect("free", expect("alloc", slub_alloc(heap, 1 << 20, 0)))));
	got(!slub_cache_free(cache, expect("free", expect("alloc", slub_cache_alloc(cache, 0)))));
	object = expect("alloc", slub_cache_alloc(cache, SLUB_PERSIST));
	got(!slub_free_ref(heap, slub_ref_of(heap, expect("free", object))));
	object = expect("alloc", slub_cache_alloc(cache, 0));
	got(!slub_release(heap, free_while_held(expect("free", object))));
	got(!slub_cache_alloc_bulk(cache, 0, 4, objects));
	for (int at = 0; at < 4; at++)
		expect("free", expect("alloc", objects[at]));
	got(!slub_cache_free_bulk(cache, 4, objects));
}

static __attribute__((noinline)) void hoard(slub_cache *cache, int count)
{
	while (count--)
		expect("alloc", slub_cache_alloc(cache, 0));
}

/* The child frees before it has an identity, and then dies with objects. */
static void child_abandon(slub_cache *cache)
{
	void *object = expect("alloc", slub_alloc(heap, 64, SLUB_PERSIST));
	int status;

	fflush(stdout);

	pid_t child = fork();

	if (!child) {
		got(!slub_free(heap, expect("free", object)));
		hoard(cache, ABANDONED);
		printf("child=%u\n", slub_self(heap));
		fflush(stdout);
		_exit(0);
	}
	got(waitpid(child, &status, 0) == child && !status);
}

/* It starts at the end of its input. One CPU keeps the second round on the fast paths. */
static void events_make(void)
{
	cpu_set_t cpus = { 0 };

	CPU_SET((size_t)sched_getcpu(), &cpus);
	got(!sched_setaffinity(0, sizeof(cpus), &cpus));
	scene_is_set();
	while (getchar() != EOF)
		continue;

	slub_cache *cache = got(slub_cache_create(heap, "jobs", 200, 0, 0, NULL));

	every_path_take(cache);
	every_path_take(cache);
	hoard(cache, KEPT);
	child_abandon(cache);
}

int main(int argc, char **argv)
{
	heap = got(slub_connect(NULL, 0));
	printf("connected=1\n");
	if (argc > 1 && !strcmp(argv[1], "events"))
		events_make();
	else
		objects_make(argc > 2 ? argv[2] : NULL);
	return 0;
}

/* A program for a checker to watch: `subject FAULT KIND SIZE`, or `subject correct`. */
#include "got.h"

#include <err.h>
#include <inttypes.h>
#include <slub.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
	BATCH = 64,
	ROUNDS = 2,
	SMALL = 1000,
	LARGE = 300000,
	MEMBERS = 2500, /* enough for an index with a node */
};

static slub_heap *heap;
static slub_channel *channel;
static void *root; /* of the latest member */

static slub_cache *cache_open(size_t size)
{
	char name[32];

	snprintf(name, sizeof(name), "subject-%zu", size);
	return got(slub_cache_create(heap, name, size, 0, 0, NULL));
}

static void connect_anew(void)
{
	slub_disconnect(heap);
	heap = got(slub_connect(NULL, 0));
	channel = got(slub_channel_open(heap, "subject", ROUNDS * BATCH));
}

static void broadcast(void *object)
{
	struct slub_delivery delivery = { .channel = channel };

	got(!slub_broadcast(heap, object, 0, &delivery, 1) && !delivery.result);
}

static char *object_new(const char *kind, size_t size)
{
	void *objects[2];

	if (!strcmp(kind, "bulk")) {
		got(!slub_cache_alloc_bulk(cache_open(size), 0, 2, objects));
		return objects[0];
	}
	if (!strcmp(kind, "sheaf"))
		return got(slub_sheaf_alloc(got(slub_sheaf_new(cache_open(size), 0)), 0));
	if (!strcmp(kind, "received")) {
		got(!slub_send(channel, slub_cache_alloc(cache_open(size), 0), size, 0));
		return got(slub_receive(channel, NULL, 0));
	}
	if (!strcmp(kind, "broadcast")) {
		broadcast(slub_cache_alloc(cache_open(size), 0));
		return got(slub_receive(channel, NULL, 0));
	}
	if (!strcmp(kind, "taken"))
		return got(
			slub_take(heap, slub_ref_of(heap, slub_cache_alloc(cache_open(size), 0))));
	if (!strcmp(kind, "peeked"))
		return got(
			slub_peek(heap, slub_ref_of(heap, slub_cache_alloc(cache_open(size), 0))));
	if (!strcmp(kind, "root"))
		return got(slub_alloc(heap, size, SLUB_GROUP));
	if (!strcmp(kind, "member")) {
		root = got(slub_alloc(heap, 8, SLUB_GROUP));
		return got(slub_alloc_in(heap, root, size, 0, 0));
	}
	if (!strcmp(kind, "cache"))
		return got(slub_cache_alloc(cache_open(size), 0));
	if (!strcmp(kind, "realloc"))
		return got(slub_realloc(heap, slub_alloc(heap, size + 1, 0), size, 0));
	return got(slub_alloc(heap, size, strcmp(kind, "persistent") ? 0 : SLUB_PERSIST));
}

static __attribute__((noinline)) void culprit(volatile char *byte)
{
	*byte = 1;
}

static slub_ref free_while_held(void *object)
{
	slub_ref ref = got(slub_ref_of(heap, object));

	got(slub_hold(heap, ref));
	got(!slub_free(heap, object));
	return ref;
}

static void commit_fault(const char *fault, const char *kind, size_t size)
{
	char *object = object_new(kind, size);

	if (!strcmp(fault, "use-after-big-end"))
		for (int at = 0; at < MEMBERS; at++)
			object = got(slub_alloc_in(heap, root, size, 0, 0));
	if (strstr(fault, "-end")) {
		got(!slub_free(heap, root));
		culprit(object);
		return;
	}
	memset(object_new(kind, size), 1, size);
	memset(object, 1, size);
	if (!strcmp(fault, "use-after-free") && !strcmp(kind, "sheaf"))
		slub_sheaf_free(got(slub_sheaf_new(cache_open(size), 0)), object);
	else if (!strcmp(fault, "use-after-free"))
		got(!(strcmp(kind, "bulk")
			      ? slub_free(heap, object)
			      : slub_cache_free_bulk(cache_open(size), 1, (void *[]){ object })));
	if (!strcmp(fault, "use-after-release"))
		got(!slub_release(heap, free_while_held(object)));
	if (!strcmp(fault, "use-after-realloc"))
		got(slub_realloc(heap, object, size + 1, 0));
	culprit(!strcmp(fault, "overflow")    ? object + size
		: !strcmp(fault, "underflow") ? object - 1
					      : object);
}

/* Touches each of ASan's granules. Unlike memset(), this cannot be optimised away. */
static void use(volatile char *bytes, size_t size)
{
	for (size_t at = 0; at < size; at += 8)
		bytes[at] = (char)(bytes[at] + 1);
	bytes[size - 1] = 1;
}

static void child_join(pid_t child)
{
	int status;

	if (waitpid(child, &status, 0) != child || status)
		errx(2, "the child failed");
}

struct parcel {
	slub_ref ref;
	uint64_t offset;
};

enum way {
	TAKE,
	PEEK,
	AT_START,
	AT_END,
	LOOKUP,
	GIVE,
	HOLD,
	RECEIVE,
	BROADCAST,
	WAYS
};

/* The sender uses all that an object has, so it also gets what were red zones in the receiver. */
static void parcel_send(int fd, enum way way, slub_owner receiver, size_t size)
{
	char *object = got(slub_alloc(heap, size, SLUB_PERSIST));
	struct parcel parcel = { got(slub_ref_of(heap, object)), slub_offset_of(heap, object) };
	char name[32];

	use(object, slub_usable_size(heap, object));
	snprintf(name, sizeof(name), "%" PRIx64, parcel.offset);
	if (way == LOOKUP)
		got(!slub_publish(heap, name, object));
	if (way == GIVE)
		parcel.ref = got(slub_give(heap, object, receiver));
	if (way == RECEIVE)
		got(!slub_send(channel, object, size, 0));
	if (way == BROADCAST)
		broadcast(object);
	got(write(fd, &parcel, sizeof(parcel)) == sizeof(parcel));
}

static char *parcel_open(struct parcel parcel, enum way way, size_t size)
{
	char name[32];

	snprintf(name, sizeof(name), "%" PRIx64, parcel.offset);
	switch (way) {
	case PEEK:
		return got(slub_peek(heap, parcel.ref));
	case HOLD:
		return got(slub_hold(heap, parcel.ref));
	case RECEIVE:
	case BROADCAST:
		return got(slub_receive(channel, NULL, 0));
	case AT_START:
		return got(slub_at(heap, parcel.offset));
	case AT_END:
		return (char *)got(slub_at(heap, parcel.offset + size - 1)) - (size - 1);
	case LOOKUP:
		return got(slub_peek(heap, got(slub_lookup(heap, name))));
	default:
		return got(slub_take(heap, parcel.ref));
	}
}

/* Receives memory that this process has freed, and proves that some of it was. */
static void receive_what_was_freed(enum way way, size_t size, int count)
{
	slub_owner self = got(slub_self(heap));
	char *freed[BATCH];
	struct parcel parcel;
	int pipe_fds[2];
	int reused = 0;

	for (int at = 0; at < count; at++)
		freed[at] = got(slub_alloc(heap, size, 0));
	for (int at = 0; at < count; at++)
		got(!slub_free(heap, freed[at]));
	got(!pipe(pipe_fds));

	pid_t child = fork();

	if (!child) {
		for (int at = 0; at < ROUNDS * count; at++)
			parcel_send(pipe_fds[1], way, self, size);
		_exit(0);
	}
	close(pipe_fds[1]);
	child_join(child);
	while (read(pipe_fds[0], &parcel, sizeof(parcel)) > 0) {
		char *object = parcel_open(parcel, way, size);

		use(object, size);
		for (int at = 0; at < count; at++)
			reused += object == freed[at];
		got(!slub_free(heap, object));
		if (way == HOLD) {
			use(object, size);
			got(!slub_release(heap, parcel.ref));
		}
	}
	close(pipe_fds[0]);
	got(reused);
}

/* The members are linked by addresses, which pass through no call, and lie in memory that this
 * process has freed. Their root is taken or held. */
static void receive_a_group(enum way way)
{
	static char *freed[2 * MEMBERS];
	slub_ref *ref = got(slub_alloc(heap, sizeof(*ref), 0));
	int reused = 0;

	for (int at = 0; at < 2 * MEMBERS; at++)
		freed[at] = got(slub_alloc(heap, at % 2 ? 40 : 72, 0));
	for (int at = 0; at < 2 * MEMBERS; at++)
		got(!slub_free(heap, freed[at]));

	pid_t child = fork();

	if (!child) {
		void **list = got(slub_calloc(heap, 1, sizeof(*list), SLUB_GROUP | SLUB_PERSIST));

		for (int at = 0; at < MEMBERS; at++) {
			void **link = got(slub_alloc_in(heap, list, 40, 0, 0));

			*link = *list;
			*list = link;
		}
		*ref = got(slub_ref_of(heap, list));
		_exit(0);
	}
	child_join(child);

	void **list = got(way == TAKE ? slub_take(heap, *ref) : slub_hold(heap, *ref));

	for (void **link = *list; link; link = *link) {
		use((char *)(link + 1), 32);
		for (int at = 1; !reused && at < 2 * MEMBERS; at += 2)
			reused += (char *)link == freed[at];
	}
	use(got(slub_realloc(heap, got(slub_alloc_in(heap, list, 13, 0, 0)), 50, 0)), 50);
	got(!slub_free(heap, list));
	got(reused && (way == TAKE || !slub_release(heap, *ref)));
}

static void use_every_call(void)
{
	static const size_t sizes[] = { 1, 13, 64, 4096, 70000, 300000 };
	slub_cache *cache = cache_open(20);
	void *objects[BATCH];

	for (size_t at = 0; at < sizeof(sizes) / sizeof(*sizes); at++) {
		char *object = got(slub_calloc(heap, 1, sizes[at], 0));

		object = got(slub_realloc(heap, object, sizes[at] + 9, SLUB_ZERO));
		use(object, sizes[at] + 9);
		use(object, slub_usable_size(heap, object));
		got(!slub_free_ref(heap, slub_give(heap, object, SLUB_HEAP)));
		object = got(slub_alloc_aligned(heap, sizes[at], 8192, 0));
		use(object, sizes[at]);
		got(!slub_free(heap, object));
	}
	got(!slub_cache_alloc_bulk(cache, SLUB_ZERO, BATCH, objects));
	for (int at = 0; at < BATCH; at++)
		use(objects[at], 20);
	got(!slub_cache_free_bulk(cache, BATCH, objects));

	slub_sheaf *sheaf = got(slub_sheaf_new(cache, 0));

	got(!slub_sheaf_alloc_bulk(sheaf, 0, BATCH, objects));
	for (int at = 0; at < BATCH; at++)
		use(memset(objects[at], 0, 20), 20);
	slub_sheaf_free_bulk(sheaf, BATCH, objects);
	got(!slub_cache_shrink(cache));
}

/* The process ends with these, and with no pointer to them or to the cache's handle. */
static void leave_a_list(void)
{
	slub_cache *cache = cache_open(sizeof(uint64_t));
	uint64_t head = 0;

	for (int at = 0; at < BATCH; at++) {
		uint64_t *link = got(slub_cache_alloc(cache, 0));

		*link = head;
		head = slub_offset_of(heap, link);
	}
}

int main(int argc, char **argv)
{
	connect_anew();
	if (argc == 4) {
		commit_fault(argv[1], argv[2], strtoul(argv[3], NULL, 0));
		return 0;
	}
	receive_a_group(TAKE);
	connect_anew();
	receive_a_group(HOLD);
	for (enum way way = 0; way < WAYS; way++)
		receive_what_was_freed(way, SMALL, BATCH);
	receive_what_was_freed(AT_END, LARGE, 2);
	use_every_call();
	connect_anew();
	receive_what_was_freed(TAKE, SMALL, BATCH);
	leave_a_list();
	return 0;
}

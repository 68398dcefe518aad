/* Feeds one connection to a new heap, through the daemon's own frame decoder and handlers. Every
 * reply must be well formed, and afterwards the heap sound, with nothing lost.
 *
 * The input's first byte is a mode. The rest is sent as it is, or else is request bodies between
 * SEPARATORs, which are sent in frames after a Hello, so that a mutation need not mend a length. */
#include "daemon/control/peer.h"
#include "daemon/report/query.h"
#include "proto/call.h"
#include "tests/fault/fuzz/mutate.h"
#include "tests/fault/fuzz/rig.h"

#include <arpa/inet.h>
#include <errno.h>
#include <event2/event.h>
#include <string.h>

#define SEPARATOR "####"

enum {
	MODE_RAW = 1 << 0,
	MODE_TRICKLE = 1 << 1, /* a few bytes at a time */
	MODE_HANG_UP = 1 << 2, /* without waiting for the last replies */
	TRICKLE_BYTES = 3,
	FIRST_GENERAL_CACHE = SHM_LARGE_CACHE + 1,
	OBJECTS = 4,
};

/* Tells whether the input has the first byte of that field of a Request, however it is encoded. */
static bool may_have_field(const uint8_t *bytes, size_t length, unsigned field)
{
	return memchr(bytes, (uint8_t)(field << 3 | 2 | 0x80), length);
}

struct connection {
	struct rig *rig;
	uint8_t mode;
	int socket;
	bool ended;
	struct frame reply;
	struct frame_fds fds;
};

static void replies_read(struct connection *connection)
{
	struct frame *frame = &connection->reply;
	int error;

	while (!(error = frame_receive(frame, connection->socket, FRAME_MAX_REPLY,
				       &connection->fds))) {
		AUTO_REPLY Slubd__Reply *reply =
			slubd__reply__unpack(NULL, frame->length, frame->body);

		require(reply, "a reply of %zu bytes is malformed", frame->length);
		require(!reply->error == !*reply->reason, "error %u: %s", reply->error,
			reply->reason);
		require((reply->body_case == SLUBD__REPLY__BODY_ATTACHED) ==
				(connection->fds.count > 0),
			"%zu descriptors came", connection->fds.count);
		frame_fds_close(&connection->fds);
		frame_deinit(frame);
	}
	require(error == -EAGAIN || (error == -ECONNRESET && !frame->moved), "error %d", error);
	connection->ended = error != -EAGAIN;
}

static void connection_write(struct connection *connection, const void *bytes, size_t length)
{
	size_t most = connection->mode & MODE_TRICKLE ? TRICKLE_BYTES : length;

	for (size_t at = 0; at < length && !connection->ended;) {
		ssize_t sent = send(connection->socket, (const char *)bytes + at,
				    MIN(most, length - at), MSG_NOSIGNAL);

		at += (size_t)MAX(sent, 0);
		event_base_loop(connection->rig->events, EVLOOP_NONBLOCK);
		replies_read(connection);
	}
}

static void frame_write(struct connection *connection, const uint8_t *body, size_t length)
{
	uint32_t header = htonl((uint32_t)length);

	connection_write(connection, &header, sizeof(header));
	connection_write(connection, body, length);
}

static size_t body_length(const uint8_t *bytes, size_t length)
{
	const uint8_t *end = memmem(bytes, length, SEPARATOR, strlen(SEPARATOR));

	return end ? (size_t)(end - bytes) : length;
}

static void bodies_write(struct connection *connection, const uint8_t *bytes, size_t length)
{
	struct failure failure;
	Slubd__Request request = SLUBD__REQUEST__INIT;
	Slubd__Hello hello = SLUBD__HELLO__INIT;

	hello.protocol_version = PROTOCOL_VERSION;
	hello.layout_version = SHM_VERSION;
	request.body_case = SLUBD__REQUEST__BODY_HELLO;
	request.hello = &hello;
	require(!call_send(connection->socket, &request, CALL_FOREVER, &failure), "%s",
		failure.text);
	for (size_t at = 0; at < length;) {
		size_t body = body_length(bytes + at, length - at);

		frame_write(connection, bytes + at, body);
		at += body + strlen(SEPARATOR);
	}
}

static void connection_play(struct rig *rig, uint8_t mode, const uint8_t *bytes, size_t length)
{
	struct ucred credentials = { getpid(), getuid(), getgid() };
	struct failure failure;
	struct peers peers;
	int ends[2];

	require(!socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends), "%m");
	peers_init(&peers, rig->events, rig->heap);
	require(!reporter_new(&peers.reporter, rig->events, rig->heap, &failure), "%s",
		failure.text);
	require(!peers_add(&peers, ends[0], &credentials, &failure), "%s", failure.text);

	struct connection connection = { .rig = rig, .mode = mode, .socket = ends[1] };

	if (mode & MODE_RAW)
		connection_write(&connection, bytes, length);
	else
		bodies_write(&connection, bytes, length);
	shutdown(connection.socket, SHUT_WR);
	while (!(mode & MODE_HANG_UP) && !connection.ended) {
		event_base_loop(rig->events, EVLOOP_ONCE);
		replies_read(&connection);
	}
	close(connection.socket);
	event_base_loop(rig->events, EVLOOP_NONBLOCK);
	peers_deinit(&peers);
	reporter_free(peers.reporter);
	frame_fds_close(&connection.fds);
	frame_deinit(&connection.reply);
}

/* The words get generation 0, so that a mutation can hit on their refs. */
static void objects_set(struct rig *rig, uint32_t slab, uint32_t holder)
{
	uint64_t *words =
		&rig->heap->storage.view.words[rig->heap->storage.view.slabs[slab].first_word];

	for (size_t at = 0; at < OBJECTS; at++)
		store_release(&words[at], word_pass((uint32_t)words[at], holder));
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
	struct heap_job shrink = { .kind = HEAP_JOB_SHRINK, .shrink.every_cache = true };
	struct heap_credentials credentials = { .command = "fuzzer" };
	struct heap_identity identity;
	struct heap_settings settings;
	struct failure failure;
	struct rig rig;

	if (!length)
		return 0;
	heap_settings_init(&settings);
	settings.size = 4 * MIB;
	settings.hugepages = HUGEPAGES_OFF;
	require(!rig_init(&rig, &settings, &failure), "%s", failure.text);

	uint32_t slab = rig_grow(&rig, FIRST_GENERAL_CACHE);

	/* A live client, the owner 8192, and objects that wait for a name, with refs from 8. */
	require(!heap_attach(rig.heap, &credentials, &identity, &failure), "%s", failure.text);
	require(slab, "a new heap does not grow");
	objects_set(&rig, slab, holder_make(HOLDER_HEAP, 0) | HOLDER_NAMING);
	connection_play(&rig, bytes[0], bytes + 1, length - 1);
	rig_check(&rig, true);

	uint64_t left = rig.heap->registry.usage.totals[USAGE_PROGRAMS].objects;
	bool may_free = may_have_field(bytes, length, SLUBD__REQUEST__BODY_FREE_OBJECT) ||
			may_have_field(bytes, length, SLUBD__REQUEST__BODY_FREE_OBJECTS);

	require(left == OBJECTS || (left < OBJECTS && may_free), "a request freed an object");

	objects_set(&rig, slab, holder_make(HOLDER_FREE, 0));
	rig_run(&rig, &shrink);
	for (uint32_t arena = 0; arena < rig.heap->arenas.count; arena++) {
		const struct buddy *buddy = &rig.heap->arenas.all[arena].buddy;

		require(buddy->free_pages == buddy->pages, "arena %u has lost pages", arena);
	}
	close(identity.lock_fd);
	rig_deinit(&rig);
	return 0;
}

/* Changing bytes seldom leaves a request whole, so mostly one field of one request is changed. */
size_t LLVMFuzzerCustomMutator(uint8_t *bytes, size_t length, size_t room, unsigned seed)
{
	uint64_t random = seed;
	size_t at = 1;

	if (length < 2 || bytes[0] & MODE_RAW || !random_below(&random, 4))
		return LLVMFuzzerMutate(bytes, length, room);

	size_t within = 1 + random_below(&random, length - 1);
	size_t body;

	while (at + (body = body_length(bytes + at, length - at)) + strlen(SEPARATOR) <= within)
		at += body + strlen(SEPARATOR);

	size_t changed_length;
	AUTO_FREE uint8_t *changed = request_mutate(bytes + at, body, &changed_length, &random);

	if (!changed || length - body + changed_length > room)
		return LLVMFuzzerMutate(bytes, length, room);
	memmove(bytes + at + changed_length, bytes + at + body, length - at - body);
	memcpy(bytes + at, changed, changed_length);
	return length - body + changed_length;
}

/* Gives out identities, and learns when they end.
 *
 * An identity is a lock on one byte of the control file, at the client's slot. The lock is released
 * when the client dies, calls exec or disconnects. The kernel reports that at once only to a thread
 * that is waiting for the lock, so each client has a watcher thread here that does nothing else.
 *
 * A slot is reused only after a whole sweep that began after its client had ended. */
#include "base/bitmap.h"
#include "daemon/heap/registry/registry.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>

enum {
	/* A serial is neither 0 nor all ones, so that no owner is 0 or SLUB_HEAP. */
	SERIALS = (1 << 19) - 2,
	/* Apart from metadata, a client costs this much for its watcher's stacks and its socket. */
	CLIENT_BYTES = 64 << 10,
};

static int slot_lock(int fd, int command, short type, uint32_t slot, struct flock *lock)
{
	*lock = (struct flock){ .l_type = type, .l_start = slot, .l_len = 1 };
	return fcntl(fd, command, lock);
}

static void *watcher_run(void *context)
{
	struct client *client = context;
	struct clients *clients = client->set;
	uint32_t slot = (uint32_t)(client - clients->all);
	/* The lock is not on the stack, because cancellation unwinds the stack without
	 * AddressSanitizer's knowledge. */
	static __thread struct flock lock;

	/* Only getting the lock proves that the client has ended. The call can fail for lack of
	 * kernel memory, and is then repeated. */
	while (slot_lock(clients->locks, F_OFD_SETLKW, F_WRLCK, slot, &lock) < 0)
		sleep(1);
	slot_lock(clients->locks, F_OFD_SETLK, F_UNLCK, slot, &lock);
	store_release(&client->gone, true);
	wakeup_post(&clients->wakeup);
	return NULL;
}

static int client_watch(struct clients *clients, uint32_t slot)
{
	struct client *client = &clients->all[slot];

	*client = (struct client){ .set = clients };

	int error = thread_start(&client->watcher, NULL, -1, watcher_run, client);

	client->watched = !error;
	clients->live += !error;
	return error;
}

bool client_probe(int locks, const struct shm_view *view, uint32_t slot)
{
	struct flock lock;

	if (slot_lock(locks, F_OFD_GETLK, F_WRLCK, slot, &lock) < 0 || lock.l_type != F_UNLCK)
		return false;
	store_ordered(&view->clients[slot].owner, 0);
	return true;
}

static void client_end(struct registry *registry, uint32_t slot)
{
	if (registry->clients.all[slot].ended)
		return;
	registry->clients.all[slot].ended = true;
	registry->clients.live--;
	store_ordered(&registry->view->clients[slot].owner, 0);
}

static void client_forget_if_done(struct registry *registry, uint32_t slot)
{
	struct clients *clients = &registry->clients;

	if (clients->all[slot].watched || !clients->all[slot].swept)
		return;
	ledger_erase(registry->ledger, LEDGER_CLIENTS, slot);
	clients->all[slot] = (struct client){ 0 };
	clients->first_unused = MIN(clients->first_unused, slot);
}

void client_swept(struct registry *registry, uint32_t slot)
{
	if (!ledger_is_used(registry->ledger, LEDGER_CLIENTS, slot))
		return;
	client_end(registry, slot);
	faults_note_end(registry, slot);
	registry->clients.all[slot].swept = true;
	client_forget_if_done(registry, slot);
}

bool clients_collect(struct registry *registry)
{
	bool unswept = false;

	for (uint32_t slot = 0; slot < ledger_get(registry->ledger, LEDGER_CLIENTS); slot++) {
		struct client *client = &registry->clients.all[slot];

		if (!client->watched || !load_acquire(&client->gone))
			continue;
		pthread_join(client->watcher, NULL);
		client->watched = false;
		client_end(registry, slot);
		unswept |= !client->swept;
		client_forget_if_done(registry, slot);
	}
	return unswept;
}

static uint32_t program_tag(struct registry *registry, const struct heap_credentials *credentials)
{
	struct ledger_program program = { .uid = credentials->uid };
	uint32_t index = 0;

	memcpy(program.command, credentials->command,
	       strnlen(credentials->command, sizeof(program.command) - 1));
	for (; ledger_is_used(registry->ledger, LEDGER_PROGRAMS, index); index++) {
		const struct ledger_program *known =
			ledger_at(registry->ledger, LEDGER_PROGRAMS, index);

		if (known->uid == program.uid &&
		    memcmp(known->command, program.command, sizeof(program.command)) == 0)
			return index + 1;
	}
	if (ledger_reserve(registry->ledger, LEDGER_PROGRAMS, index))
		return 0;
	ledger_commit(registry->ledger, LEDGER_PROGRAMS, index, &program, LEDGER_LIVE);
	return index + 1;
}

static int slot_prepare(struct registry *registry, uint32_t *slotp, struct failure *failure)
{
	uint32_t *slot = &registry->clients.first_unused;

	while (ledger_is_used(registry->ledger, LEDGER_CLIENTS, *slot))
		++*slot;
	if (*slot == SHM_MAX_CLIENTS)
		return fail(
			failure, -EUSERS,
			"the heap has its limit of %d clients, counting those that have just ended",
			SHM_MAX_CLIENTS);

	int error = admission_take(registry->admission, CLIENT_BYTES);

	if (error)
		return shortage_fail(failure, -ENOMEM, -error, "another client");
	if (storage_back(registry->storage, SHM_REGION_CLIENTS, *slot + 1) ||
	    metadata_table_reach(&registry->storage->inboxes, *slot + 1) ||
	    ledger_reserve(registry->ledger, LEDGER_CLIENTS, *slot))
		return fail_metadata(failure);
	storage_raise_limit(registry->storage, clients,
			    ledger_get(registry->ledger, LEDGER_CLIENTS));
	*slotp = *slot;
	return 0;
}

static const struct ledger_client *client_record(struct registry *registry, uint32_t slot,
						 const struct heap_credentials *credentials)
{
	uint32_t serial = ledger_get(registry->ledger, LEDGER_CLIENT_SERIAL) % SERIALS + 1;
	struct ledger_client record = { .owner = serial * SHM_MAX_CLIENTS + slot,
					.pid = credentials->pid,
					.uid = credentials->uid,
					.program = program_tag(registry, credentials),
					.uses_rseq = credentials->uses_rseq };
	struct shm_client *shared = &registry->view->clients[slot];

	memcpy(record.command, credentials->command,
	       strnlen(credentials->command, sizeof(record.command) - 1));
	ledger_set(registry->ledger, LEDGER_CLIENT_SERIAL, serial);
	ledger_commit(registry->ledger, LEDGER_CLIENTS, slot, &record, LEDGER_LIVE);
	memset(shared->open_caches, 0, sizeof(shared->open_caches));
	memset(shared->open_channels, 0, sizeof(shared->open_channels));
	store_relaxed(&shared->pid, (uint32_t)record.pid);
	store_relaxed(&shared->failure.serial, 0);
	store_relaxed(&shared->disconnected, 0);
	store_relaxed(&shared->opening, 0);
	quota_start(registry, slot);
	store_ordered(&shared->owner, record.owner);
	return ledger_at(registry->ledger, LEDGER_CLIENTS, slot);
}

int client_attach(struct registry *registry, const struct heap_credentials *credentials,
		  struct heap_identity *identity, struct failure *failure)
{
	struct flock lock;
	uint32_t slot = 0;
	int error = slot_prepare(registry, &slot, failure);

	if (error)
		return error;

	AUTO_CLOSE int fd = files_reopen_control(&registry->storage->files, O_RDONLY);

	if (fd < 0 || slot_lock(fd, F_OFD_SETLK, F_RDLCK, slot, &lock) < 0)
		return shortage_fail_start(failure, -errno, "another client's lock");
	error = client_watch(&registry->clients, slot);
	if (error) {
		shortage_fail_start(failure, error, "another client");
		return -EUSERS;
	}

	const struct ledger_client *record = client_record(registry, slot, credentials);

	*identity = (struct heap_identity){ record->owner, record->program, fd_take(&fd) };
	return 0;
}

int clients_load(struct registry *registry, struct failure *failure)
{
	uint32_t programs = ledger_get(registry->ledger, LEDGER_PROGRAMS);

	for (uint32_t index = 0; index < programs; index++) {
		struct ledger_program program;
		enum ledger_state state =
			ledger_read(registry->ledger, LEDGER_PROGRAMS, index, &program);

		if (state != LEDGER_LIVE && (state != LEDGER_UNUSED || index + 1 < programs))
			return fail_record(failure, "program", index);
	}
	registry->clients.locks = files_reopen_control(&registry->storage->files, O_RDWR);
	if (registry->clients.locks < 0)
		return shortage_fail_start(failure, -errno, "the clients' locks, through /proc");

	for (uint32_t slot = 0; slot < ledger_get(registry->ledger, LEDGER_CLIENTS); slot++) {
		struct ledger_client client;
		enum ledger_state state =
			ledger_read(registry->ledger, LEDGER_CLIENTS, slot, &client);

		if (state != LEDGER_UNUSED &&
		    (state != LEDGER_LIVE || client.owner % SHM_MAX_CLIENTS != slot ||
		     client.program > programs || client.command[sizeof(client.command) - 1]))
			return fail_record(failure, "client", slot);
	}
	return 0;
}

int clients_restore(struct registry *registry)
{
	uint32_t count = ledger_get(registry->ledger, LEDGER_CLIENTS);

	if (storage_back(registry->storage, SHM_REGION_CLIENTS, count) ||
	    metadata_table_reach(&registry->storage->inboxes, count))
		return -ENOMEM;
	storage_raise_limit(registry->storage, clients, count);
	for (uint32_t slot = 0; slot < count; slot++) {
		const struct ledger_client *record = client_live(registry, slot);

		registry->clients.all[slot].ended =
			record && client_probe(registry->clients.locks, registry->view, slot);
		store_ordered(&registry->view->clients[slot].owner,
			      record && !registry->clients.all[slot].ended ? record->owner : 0);
	}
	return 0;
}

int clients_watch(struct registry *registry, struct event_base *events,
		  void (*woken)(void *context), void *context, struct failure *failure)
{
	int error = wakeup_init(&registry->clients.wakeup, events, woken, context);

	for (uint32_t slot = 0; !error && slot < ledger_get(registry->ledger, LEDGER_CLIENTS);
	     slot++)
		if (client_live(registry, slot))
			error = client_watch(&registry->clients, slot);
	return error ? shortage_fail_start(failure, error, "the heap's clients") : 0;
}

void clients_deinit(struct registry *registry)
{
	struct clients *clients = &registry->clients;

	for (uint32_t slot = 0; slot < registry->storage->limits.clients; slot++)
		if (clients->all[slot].watched)
			pthread_cancel(clients->all[slot].watcher);
	for (uint32_t slot = 0; slot < registry->storage->limits.clients; slot++)
		if (clients->all[slot].watched)
			pthread_join(clients->all[slot].watcher, NULL);
	wakeup_deinit(&clients->wakeup);
	fd_closep(&clients->locks);
}

static uint32_t first_cache_slot(const struct caches *caches, const uint64_t *slots)
{
	for (uint32_t at = 0; at < BITMAP_WORDS(SHM_MAX_CACHES); at++)
		if (slots[at])
			return 64 * at + lowest_bit(slots[at]);
	return caches->count;
}

/* A client may still be inside a call on a destroyed cache, and would then take objects of the next
 * cache in that slot. So the slot waits until every live client has closed it. Among many clients,
 * several requests share the cost of finding that out, and take new slots meanwhile. */
uint32_t clients_find_cache_slot(const struct registry *registry)
{
	enum {
		CLIENTS_PER_REQUEST = 32
	};
	struct caches *caches = &registry->slabs->caches;
	uint32_t clients = registry->storage->limits.clients;
	uint32_t index = first_cache_slot(caches, caches->reusable);

	if (index < caches->count || first_cache_slot(caches, caches->vacant) == caches->count ||
	    (index < SHM_MAX_CACHES && ++caches->put_off * CLIENTS_PER_REQUEST < clients))
		return index;
	caches->put_off = 0;
	memcpy(caches->reusable, caches->vacant, sizeof(caches->reusable));
	for (uint32_t slot = 0; slot < clients; slot++) {
		if (!client_live(registry, slot))
			continue;
		for (size_t at = 0; at < ARRAY_SIZE(caches->vacant); at++)
			if (caches->reusable[at])
				caches->reusable[at] &= ~load_ordered(
					&registry->view->clients[slot].open_caches[at]);
	}
	return first_cache_slot(caches, caches->reusable);
}

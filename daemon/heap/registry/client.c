/* Gives out identities, and learns when they end.
 *
 * An identity is a lock on one byte of a lock file (store/files.h), at the client's slot. The lock
 * is released when the client dies, calls exec or disconnects. The kernel reports that at once only
 * to a thread that is waiting for the lock, so each client has a watcher thread here that does
 * nothing else.
 *
 * A slot is reused only after its client has been reclaimed. */
#include "base/bitmap.h"
#include "daemon/heap/registry/registry.h"
#include "shm/footprint.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <sys/random.h>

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
	while (slot_lock(client->locks, F_OFD_SETLKW, F_WRLCK, slot, &lock) < 0)
		sleep(1);
	slot_lock(client->locks, F_OFD_SETLK, F_UNLCK, slot, &lock);
	bitmap_set_atomic(clients->gone, slot);
	wakeup_post(&clients->wakeup);
	return NULL;
}

static int client_watch(struct clients *clients, uint32_t slot, uint32_t lock_file)
{
	struct client *client = &clients->all[slot];

	*client = (struct client){ .set = clients, .locks = clients->locks[lock_file] };

	int error = thread_start(&client->watcher, NULL, -1, watcher_run, client);

	client->watched = !error;
	clients->live += !error;
	return error;
}

/* The client must be in the ledger. A lock file that could not be opened has no locks. */
static bool lock_is_released(const struct registry *registry, uint32_t slot)
{
	const struct ledger_client *record = ledger_at(registry->ledger, LEDGER_CLIENTS, slot);
	int locks = registry->clients.locks[record->lock_file];
	struct flock lock;

	return !locks ||
	       (slot_lock(locks, F_OFD_GETLK, F_WRLCK, slot, &lock) == 0 && lock.l_type == F_UNLCK);
}

static int locks_reopen(struct registry *registry, uint32_t number, struct failure *failure)
{
	int fd = registry->clients.locks[number]
			 ?: files_reopen(&registry->storage->files, file_of_locks(number), O_RDWR);

	if (fd < 0)
		return shortage_fail_start(failure, -errno, "the clients' locks, through /proc");
	registry->clients.locks[number] = fd;
	return 0;
}

/* Opens the lock file of a stored client. If that has been lost, the client is known to have ended
 * only if nobody uses the heap. */
static int locks_load(struct registry *registry, uint32_t number, struct failure *failure)
{
	struct files *files = &registry->storage->files;
	unsigned file = file_of_locks(number);

	if (registry->storage->offline)
		return 0;

	int error = files->fds[file] < 0 ? files_open(files, file, 0, failure) : 0;

	if (error != -EUCLEAN)
		return error ?: locks_reopen(registry, number, failure);
	if (!control_is_in_use(files->fds[FILE_CONTROL]))
		return 0;
	return fail(failure, -EBUSY,
		    "%s lacks %s, which tells slubd whether clients still run; end all clients and "
		    "start again, and see that FileDescriptorStoreMax= is at least %d",
		    files_place(files), file_name(file).text, FILE_COUNT + 2);
}

static void client_end(struct registry *registry, uint32_t slot)
{
	struct clients *clients = &registry->clients;

	if (clients->all[slot].ended)
		return;
	/* No sweep may take the client for dead while it seems to own what it has committed. */
	if (!registry->storage->offline)
		maps_finish(registry, slot);
	store_ordered(&clients->all[slot].ended, true);
	clients->live -= clients->all[slot].watched;
	clients->leaving++;
	bitmap_set(clients->unreclaimed, slot);
	store_ordered(&registry->view->clients[slot].owner, 0);
	if (registry->storage->offline)
		return;
	/* These must precede the freeing of any channel that the client had open. */
	messages_abort(registry, slot);
	messages_return(registry, slot);
}

static void slot_free_if_done(struct clients *clients, uint32_t slot)
{
	if (clients->all[slot].watched || !clients->all[slot].reclaimed)
		return;
	clients->all[slot] = (struct client){ 0 };
	clients->leaving--;
	clients->first_unused = MIN(clients->first_unused, slot);
}

void client_forget(struct registry *registry, uint32_t slot)
{
	faults_note_end(registry, slot);
	client_leave_programs(registry, slot);
	ledger_erase(registry->ledger, LEDGER_CLIENTS, slot);
	registry->clients.all[slot].reclaimed = true;
	slot_free_if_done(&registry->clients, slot);
}

void clients_collect(struct registry *registry)
{
	struct clients *clients = &registry->clients;

	for (uint32_t at = 0; at < ARRAY_SIZE(clients->gone); at++) {
		for (uint64_t bits =
			     load_relaxed(&clients->gone[at]) ? exchange(&clients->gone[at], 0) : 0;
		     bits; bits &= bits - 1) {
			uint32_t slot = at * 64 + lowest_bit(bits);

			client_end(registry, slot);
			pthread_join(clients->all[slot].watcher, NULL);
			clients->all[slot].watched = false;
			slot_free_if_done(clients, slot);
		}
	}
}

static bool seems_ended(const struct registry *registry, uint32_t slot)
{
	pid_t pid = client_live(registry, slot)->pid;

	return load_relaxed(&registry->view->clients[slot].disconnected) ||
	       (pid > 0 && kill(pid, 0) < 0 && errno == ESRCH);
}

void clients_probe(struct registry *registry)
{
	bool few = registry->clients.live <= FEW_CLIENTS;

	for (uint32_t slot = 0; slot < registry->storage->limits.clients; slot++)
		if (client_live(registry, slot) && (few || seems_ended(registry, slot)) &&
		    lock_is_released(registry, slot))
			client_end(registry, slot);
}

static int slot_prepare(struct registry *registry, uint32_t *slotp, struct failure *failure)
{
	uint32_t *slot = &registry->clients.first_unused;

	while (*slot < SHM_MAX_CLIENTS &&
	       (ledger_is_used(registry->ledger, LEDGER_CLIENTS, *slot) ||
		registry->clients.all[*slot].ended))
		++*slot;
	if (*slot == SHM_MAX_CLIENTS)
		return fail(failure, -EUSERS, "the heap has its limit of %d clients",
			    SHM_MAX_CLIENTS);

	int error = admission_take(registry->admission, CLIENT_BYTES);

	if (error)
		return shortage_fail(failure, -ENOMEM, -error, "another client");
	if (storage_back(registry->storage, SHM_REGION_CLIENTS, *slot + 1) ||
	    metadata_table_reach(&registry->storage->ready_sets, *slot + 1) ||
	    storage_back_footprints(registry->storage, *slot + 1, 0) ||
	    ledger_reserve(registry->ledger, LEDGER_CLIENTS, *slot))
		return fail_metadata(failure);
	storage_raise_limit(registry->storage, clients,
			    ledger_get(registry->ledger, LEDGER_CLIENTS));
	*slotp = *slot;
	return 0;
}

static const struct ledger_client *client_record(struct registry *registry, uint32_t slot,
						 uint32_t program, uint64_t key,
						 const struct heap_credentials *credentials)
{
	uint32_t serial = ledger_get(registry->ledger, LEDGER_CLIENT_SERIAL) % SERIALS + 1;
	struct ledger_client record = { .owner = serial * SHM_MAX_CLIENTS + slot,
					.pid = credentials->pid,
					.uid = credentials->uid,
					.program = program,
					.uses_rseq = credentials->uses_rseq,
					.lock_file = slot / LOCKS_PER_FILE,
					.key = key };
	struct shm_client *shared = &registry->view->clients[slot];

	memcpy(record.command, credentials->command,
	       strnlen(credentials->command, sizeof(record.command) - 1));
	memset(view_footprint(registry->view, slot), 0, registry->storage->footprint_bytes);
	ledger_set(registry->ledger, LEDGER_CLIENT_SERIAL, serial);
	ledger_discard(registry->ledger, LEDGER_RENAMES, slot);
	ledger_commit(registry->ledger, LEDGER_CLIENTS, slot, &record, LEDGER_LIVE);
	client_enter_programs(registry, slot);
	memset(shared->open_caches, 0, sizeof(shared->open_caches));
	memset(shared->open_channels, 0, sizeof(shared->open_channels));
	store_relaxed(&shared->pid, (uint32_t)record.pid);
	store_relaxed(&shared->failure.serial, 0);
	store_relaxed(&shared->disconnected, 0);
	store_relaxed(&shared->opening, 0);
	store_relaxed(&shared->account.charged, 0);
	store_relaxed(&shared->account.released, 0);
	quota_show(registry, slot);
	store_ordered(&shared->owner, record.owner);
	return ledger_at(registry->ledger, LEDGER_CLIENTS, slot);
}

static int client_admit(struct registry *registry, const struct heap_credentials *credentials,
			struct heap_identity *identity, struct failure *failure)
{
	struct flock lock;
	uint32_t slot = 0;
	uint32_t program = 0;
	uint64_t key;
	int error = slot_prepare(registry, &slot, failure);
	uint32_t lock_file = slot / LOCKS_PER_FILE;

	error = error ?: files_provide_locks(&registry->storage->files, lock_file, failure) ?: locks_reopen(registry, lock_file, failure);
	if (error)
		return error;
	if (getrandom(&key, sizeof(key), GRND_INSECURE) != sizeof(key))
		return fail(failure, -errno,
			    "slubd cannot get random bytes for a client's key: %m");
	if (program_find(registry, credentials->uid, credentials->command, &program) ||
	    (!program && program_find(registry, credentials->uid, "", &program)))
		return fail_tag_search(failure);

	AUTO_CLOSE int fd =
		files_reopen(&registry->storage->files, file_of_locks(lock_file), O_RDONLY);

	if (fd < 0 || slot_lock(fd, F_OFD_SETLK, F_RDLCK, slot, &lock) < 0)
		return shortage_fail_start(failure, -errno, "another client's lock");
	error = client_watch(&registry->clients, slot, lock_file);
	if (error) {
		shortage_fail_start(failure, error, "another client");
		return -EUSERS;
	}

	const struct ledger_client *record =
		client_record(registry, slot, program, key, credentials);

	*identity =
		(struct heap_identity){ record->owner, record->program, fd_take(&fd), record->key };
	return 0;
}

/* A client that has ended still takes up a slot, a thread and memory for a moment. */
int client_attach(struct registry *registry, const struct heap_credentials *credentials,
		  struct heap_identity *identity, struct failure *failure)
{
	int error = client_admit(registry, credentials, identity, failure);

	if (error != -EUSERS)
		return error;
	clients_probe(registry);
	return registry->clients.leaving
		       ? fail(failure, -EINPROGRESS, "slubd is reclaiming clients that have ended")
		       : error;
}

int clients_load(struct registry *registry, struct failure *failure)
{
	uint32_t programs = ledger_get(registry->ledger, LEDGER_PROGRAMS);
	int error = renames_check(registry, failure);

	for (uint32_t slot = 0; !error && slot < ledger_get(registry->ledger, LEDGER_CLIENTS);
	     slot++) {
		struct ledger_client client;
		enum ledger_state state =
			ledger_read(registry->ledger, LEDGER_CLIENTS, slot, &client);

		if (state != LEDGER_UNUSED &&
		    (state != LEDGER_LIVE || client.owner % SHM_MAX_CLIENTS != slot ||
		     client.program > programs || client.lock_file >= LOCK_FILES ||
		     client.command[sizeof(client.command) - 1]))
			return fail_record(failure, "client", slot);
		if (state != LEDGER_LIVE)
			continue;
		client_enter_programs(registry, slot);
		error = locks_load(registry, client.lock_file, failure);
	}
	return error;
}

int clients_restore(struct registry *registry)
{
	uint32_t count = ledger_get(registry->ledger, LEDGER_CLIENTS);

	if (storage_back(registry->storage, SHM_REGION_CLIENTS, count) ||
	    metadata_table_reach(&registry->storage->ready_sets, count) ||
	    storage_back_footprints(registry->storage, count, 0))
		return -ENOMEM;
	storage_raise_limit(registry->storage, clients, count);
	for (uint32_t slot = 0; slot < count; slot++) {
		const struct ledger_client *record = client_live(registry, slot);

		if (record && lock_is_released(registry, slot))
			client_end(registry, slot);
		else
			store_ordered(&registry->view->clients[slot].owner,
				      record ? record->owner : 0);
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
			error = client_watch(&registry->clients, slot,
					     client_live(registry, slot)->lock_file);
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
	for (uint32_t number = 0; number < LOCK_FILES; number++)
		if (clients->locks[number])
			close(clients->locks[number]);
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
uint32_t clients_find_cache_slot(struct registry *registry)
{
	enum {
		CLIENTS_PER_REQUEST = 32
	};
	struct caches *caches = &registry->slabs->caches;
	uint32_t clients = registry->storage->limits.clients;
	uint32_t index = first_cache_slot(caches, caches->reusable);

	/* A request that reuses a slot counts too, or each look would be preceded by new slots. */
	caches->requests = MIN(caches->requests + 1, SHM_MAX_CLIENTS);
	if (index < caches->count || first_cache_slot(caches, caches->vacant) == caches->count ||
	    (index < SHM_MAX_CACHES && caches->requests * CLIENTS_PER_REQUEST < clients))
		return index;
	if (index == SHM_MAX_CACHES)
		clients_probe(registry);
	caches->requests = 0;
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

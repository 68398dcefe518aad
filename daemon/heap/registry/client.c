#include "daemon/heap/registry/quota.h"
#include "daemon/heap/state.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>

enum {
	/* Neither 0 nor all ones, so that no owner is 0 or SLUB_HEAP. */
	SERIALS = (1 << 19) - 2,
	/* What a client costs in memory that is not metadata: its watcher's stacks, and a socket.
	 */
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
	/* Not on the stack, which a cancellation unwinds behind AddressSanitizer's back. */
	static __thread struct flock lock;

	/* Only getting the lock proves anything, and the kernel may be short of memory for it. */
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

const struct ledger_client *client_live(const struct heap *heap, uint32_t slot)
{
	if (!ledger_is_used(&heap->ledger, LEDGER_CLIENTS, slot) || heap->clients.all[slot].ended)
		return NULL;
	return ledger_at(&heap->ledger, LEDGER_CLIENTS, slot);
}

bool client_probe(const struct heap *heap, uint32_t slot)
{
	struct flock lock;

	if (slot_lock(heap->clients.locks, F_OFD_GETLK, F_WRLCK, slot, &lock) < 0 ||
	    lock.l_type != F_UNLCK)
		return false;
	store_ordered(&heap->view.clients[slot].owner, 0);
	return true;
}

static void client_end(struct heap *heap, uint32_t slot)
{
	if (heap->clients.all[slot].ended)
		return;
	heap->clients.all[slot].ended = true;
	heap->clients.live--;
	store_ordered(&heap->view.clients[slot].owner, 0);
}

static void client_forget_if_done(struct heap *heap, uint32_t slot)
{
	struct clients *clients = &heap->clients;

	if (clients->all[slot].watched || !clients->all[slot].swept)
		return;
	ledger_erase(&heap->ledger, LEDGER_CLIENTS, slot);
	clients->all[slot] = (struct client){ 0 };
	clients->first_unused = MIN(clients->first_unused, slot);
}

void client_swept(struct heap *heap, uint32_t slot)
{
	/* Its watcher may have reported while the sweep ran. */
	if (!ledger_is_used(&heap->ledger, LEDGER_CLIENTS, slot))
		return;
	client_end(heap, slot);
	faults_note_end(heap, slot);
	heap->clients.all[slot].swept = true;
	client_forget_if_done(heap, slot);
}

static void clients_collect(void *context)
{
	struct heap *heap = context;

	for (uint32_t slot = 0; slot < ledger_get(&heap->ledger, LEDGER_CLIENTS); slot++) {
		struct client *client = &heap->clients.all[slot];

		if (!client->watched || !load_acquire(&client->gone))
			continue;
		pthread_join(client->watcher, NULL);
		client->watched = false;
		client_end(heap, slot);
		if (!client->swept)
			cycle_want(heap);
		client_forget_if_done(heap, slot);
	}
}

static uint32_t program_tag(struct heap *heap, const struct heap_applicant *applicant)
{
	struct ledger_program program = { .uid = applicant->uid };
	uint32_t index = 0;

	memcpy(program.command, applicant->command,
	       strnlen(applicant->command, sizeof(program.command) - 1));
	for (; ledger_is_used(&heap->ledger, LEDGER_PROGRAMS, index); index++) {
		const struct ledger_program *known =
			ledger_at(&heap->ledger, LEDGER_PROGRAMS, index);

		if (known->uid == program.uid &&
		    memcmp(known->command, program.command, sizeof(program.command)) == 0)
			return index + 1;
	}
	if (ledger_reserve(&heap->ledger, LEDGER_PROGRAMS, index))
		return 0;
	ledger_commit(&heap->ledger, LEDGER_PROGRAMS, index, &program, LEDGER_LIVE);
	return index + 1;
}

static int slot_prepare(struct heap *heap, uint32_t *slotp, struct failure *failure)
{
	uint32_t *slot = &heap->clients.first_unused;

	while (ledger_is_used(&heap->ledger, LEDGER_CLIENTS, *slot))
		++*slot;
	if (*slot == SHM_MAX_CLIENTS)
		return fail(
			failure, -EUSERS,
			"the heap has its limit of %d clients, counting those that have just ended",
			SHM_MAX_CLIENTS);

	int error = admission_take(heap, CLIENT_BYTES);

	if (error)
		return shortage_fail(failure, -ENOMEM, -error, "another client");
	if (metadata_table_reach(&heap->regions[SHM_REGION_CLIENTS], *slot + 1) ||
	    ledger_reserve(&heap->ledger, LEDGER_CLIENTS, *slot))
		return fail_metadata(failure);
	heap_raise_limit(heap, clients, ledger_get(&heap->ledger, LEDGER_CLIENTS));
	*slotp = *slot;
	return 0;
}

static const struct ledger_client *client_record(struct heap *heap, uint32_t slot,
						 const struct heap_applicant *applicant)
{
	uint32_t serial = ledger_get(&heap->ledger, LEDGER_CLIENT_SERIAL) % SERIALS + 1;
	struct ledger_client record = { .owner = serial * SHM_MAX_CLIENTS + slot,
					.pid = applicant->pid,
					.uid = applicant->uid,
					.program = program_tag(heap, applicant),
					.uses_rseq = applicant->uses_rseq };
	struct shm_client *shared = &heap->view.clients[slot];

	memcpy(record.command, applicant->command,
	       strnlen(applicant->command, sizeof(record.command) - 1));
	ledger_set(&heap->ledger, LEDGER_CLIENT_SERIAL, serial);
	ledger_commit(&heap->ledger, LEDGER_CLIENTS, slot, &record, LEDGER_LIVE);
	memset(shared->open_caches, 0, sizeof(shared->open_caches));
	memset(shared->open_channels, 0, sizeof(shared->open_channels));
	store_relaxed(&shared->pid, (uint32_t)record.pid);
	store_relaxed(&shared->failure.serial, 0);
	store_relaxed(&shared->disconnected, 0);
	store_relaxed(&shared->opening, 0);
	quota_start(heap, slot);
	store_ordered(&shared->owner, record.owner);
	return ledger_at(&heap->ledger, LEDGER_CLIENTS, slot);
}

int heap_attach(struct heap *heap, const struct heap_applicant *applicant,
		struct heap_identity *identity, struct failure *failure)
{
	struct flock lock;
	uint32_t slot = 0;
	int error = slot_prepare(heap, &slot, failure);

	if (error)
		return error;

	AUTO_CLOSE int fd = files_reopen_control(&heap->files, O_RDONLY);

	if (fd < 0 || slot_lock(fd, F_OFD_SETLK, F_RDLCK, slot, &lock) < 0)
		return shortage_fail_start(failure, -errno, "another client's lock");
	error = client_watch(&heap->clients, slot);
	if (error) {
		shortage_fail_start(failure, error, "another client");
		return -EUSERS;
	}

	const struct ledger_client *record = client_record(heap, slot, applicant);

	*identity = (struct heap_identity){ record->owner, record->program, fd_take(&fd) };
	cycle_note_activity(heap);
	return 0;
}

int clients_load(struct heap *heap, struct failure *failure)
{
	uint32_t programs = ledger_get(&heap->ledger, LEDGER_PROGRAMS);

	for (uint32_t index = 0; index < programs; index++) {
		struct ledger_program program;
		enum ledger_state state =
			ledger_read(&heap->ledger, LEDGER_PROGRAMS, index, &program);

		if (state != LEDGER_LIVE && (state != LEDGER_UNUSED || index + 1 < programs))
			return fail_record(failure, "program", index);
	}
	heap->clients.locks = files_reopen_control(&heap->files, O_RDWR);
	if (heap->clients.locks < 0)
		return shortage_fail_start(failure, -errno, "the clients' locks, through /proc");

	for (uint32_t slot = 0; slot < ledger_get(&heap->ledger, LEDGER_CLIENTS); slot++) {
		struct ledger_client client;
		enum ledger_state state = ledger_read(&heap->ledger, LEDGER_CLIENTS, slot, &client);

		if (state != LEDGER_UNUSED &&
		    (state != LEDGER_LIVE || client.owner % SHM_MAX_CLIENTS != slot ||
		     client.program > programs || client.command[sizeof(client.command) - 1]))
			return fail_record(failure, "client", slot);
	}
	return 0;
}

int clients_restore(struct heap *heap)
{
	uint32_t count = ledger_get(&heap->ledger, LEDGER_CLIENTS);

	if (metadata_table_reach(&heap->regions[SHM_REGION_CLIENTS], count))
		return -ENOMEM;
	heap_raise_limit(heap, clients, count);
	for (uint32_t slot = 0; slot < count; slot++) {
		const struct ledger_client *record = client_live(heap, slot);

		heap->clients.all[slot].ended = record && client_probe(heap, slot);
		store_ordered(&heap->view.clients[slot].owner,
			      record && !heap->clients.all[slot].ended ? record->owner : 0);
	}
	return 0;
}

int clients_watch(struct heap *heap, struct failure *failure)
{
	int error = wakeup_init(&heap->clients.wakeup, heap->events, clients_collect, heap);

	for (uint32_t slot = 0; !error && slot < ledger_get(&heap->ledger, LEDGER_CLIENTS); slot++)
		if (client_live(heap, slot))
			error = client_watch(&heap->clients, slot);
	return error ? shortage_fail_start(failure, error, "the heap's clients") : 0;
}

void clients_deinit(struct heap *heap)
{
	struct clients *clients = &heap->clients;

	for (uint32_t slot = 0; slot < heap->limits.clients; slot++)
		if (clients->all[slot].watched)
			pthread_cancel(clients->all[slot].watcher);
	for (uint32_t slot = 0; slot < heap->limits.clients; slot++)
		if (clients->all[slot].watched)
			pthread_join(clients->all[slot].watcher, NULL);
	wakeup_deinit(&clients->wakeup);
	fd_closep(&clients->locks);
	free(heap->quotas.accounts);
}

void clients_open_caches(const struct heap *heap, uint64_t open[static SHM_MAX_CACHES / 64])
{
	memset(open, 0, SHM_MAX_CACHES / 8);
	for (uint32_t slot = 0; slot < heap->limits.clients; slot++)
		for (size_t at = 0; client_live(heap, slot) && at < SHM_MAX_CACHES / 64; at++)
			open[at] |= load_ordered(&heap->view.clients[slot].open_caches[at]);
}

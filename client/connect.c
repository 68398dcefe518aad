/* The life of a heap's handle: slub_connect(), its settings, slub_disconnect() and the process's
 * exit. */
#include "client/channel/channel.h"
#include "client/connection/rpc.h"
#include "client/debug/debug.h"
#include "client/handle/directory.h"
#include "shm/account.h"
#include "shm/name.h"
#include "shm/rseq.h"
#include "shm/space.h"

#include <string.h>
#include <sys/mman.h>

/* Without rseq, the fast paths use this area in place of the kernel's, and fail on its invalid CPU.
 * It ends at `rseq_cs`, because a library that is loaded late has little static TLS to draw on. */
static __thread __attribute__((tls_model("initial-exec"))) struct {
	uint32_t cpu_id_start;
	uint32_t cpu_id;
	uint64_t rseq_cs;
} absent_rseq = { .cpu_id = UINT32_MAX };

static struct slub_heap *heap_new(unsigned flags)
{
	struct slub_heap *heap = mmap(NULL, sizeof(*heap), PROT_READ | PROT_WRITE,
				      MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	int error = heap == MAP_FAILED ? -errno : 0;

	/* The advice splits the mapping, which fails with EAGAIN at vm.max_map_count. */
	if (!error && madvise(heap->wiped_pages, sizeof(heap->wiped_pages), MADV_WIPEONFORK) < 0) {
		error = errno == EAGAIN || errno == ENOMEM ? -ENOMEM : -ENOSYS;
		munmap(heap, sizeof(*heap));
	}
	if (error == -ENOSYS)
		return null_with(error_note(error, "the kernel refuses MADV_WIPEONFORK, without "
						   "which a fork would be unsafe"));
	if (error) {
		struct failure failure;

		error = space_refuse_size(error, sizeof(*heap), sizeof(*heap), &failure);
		return null_with(error_copy(error, &failure));
	}
	heap->is_checked = checker_is_present();
	heap->interruptible = flags & SLUB_INTERRUPTIBLE;
	heap->same_address = flags & SLUB_SAME_ADDRESS;
	heap->inherits_holds = flags & SLUB_INHERIT_HOLDS;
	heap->is_read_only = flags & SLUB_READ_ONLY;
	/* Only the slow paths tell a checker, and refuse a handle that is read-only. */
	heap->uses_rseq = RSEQ_SUPPORTED && __rseq_size && !heap->is_checked &&
			  !heap->is_read_only && !rseq_kernel_fault();
	heap->rseq_area = heap->uses_rseq
				  ? __rseq_offset
				  : (intptr_t)&absent_rseq - (intptr_t)__builtin_thread_pointer();
	heap->timeout_ms = DEFAULT_TIMEOUT_MS;
	heap->socket.fd = -1;
	heap->door.fd = -1;
	return heap;
}

/* Advances `*cache` to the class of `size`, and returns it. A size above every class gets the large
 * cache, which has no CPU lists. */
static uint32_t class_find(const struct shm_view *view, uint32_t *cache, uint64_t size)
{
	uint32_t classes = MIN(view->header->class_count, GEOMETRY_MAX_CLASSES);

	while (*cache <= classes && view->caches[*cache].object_size < size)
		++*cache;
	return *cache <= classes ? *cache : SHM_LARGE_CACHE;
}

static void classes_tabulate(struct slub_heap *heap)
{
	const struct shm_view *view = &heap->view;

	for (uint32_t at = 0, cache = 1; at < ARRAY_SIZE(heap->small_lists); at++)
		heap->small_lists[at] =
			(char *)view_list(view, class_find(view, &cache, (at + 1) * SMALL_STEP), 0);
	for (uint32_t at = 0, cache = 1; at < ARRAY_SIZE(heap->big_classes); at++)
		heap->big_classes[at] = (uint8_t)class_find(view, &cache, (at + 1) * BIG_STEP);
}

static void name_keep(struct slub_heap *heap, const char *name)
{
	char *unused = heap->names[heap->name == heap->names[0]];

	store_release(&heap->name, (char *)memcpy(unused, name, strlen(name) + 1));
}

static int name_take_from_environment(struct slub_heap *heap)
{
	const char *name = secure_getenv("SLUB_NAME");
	struct failure cause, failure;

	if (!name || !*name)
		return 0;
	if (name_check_program(name, strlen(name), &cause))
		return error_copy(
			fail(&failure, -EINVAL, "SLUB_NAME is not valid: %.200s", cause.text),
			&failure);
	name_keep(heap, name);
	return 0;
}

slub_heap *slub_connect(const char *socket_path, unsigned flags)
{
	if (flags & ~(unsigned)CONNECT_FLAGS)
		return null_with(error_bad_flags());

	struct slub_heap *heap = heap_new(flags);

	if (!heap)
		return NULL;

	int error = name_take_from_environment(heap) ?: rpc_open(heap, socket_path) ?: identity_attach(heap, NULL) ?: directory_add(heap);

	if (error) {
		slub_disconnect(heap);
		return null_with(error);
	}
	classes_tabulate(heap);
	checker_start(heap);
	track_prepare();
	return heap;
}

void slub_disconnect(slub_heap *heap)
{
	if (!heap || !directory_remove(heap))
		return;
	debug_clear_failure(heap);
	for (size_t at = 0; at < ARRAY_SIZE(heaps_at_exit); at++)
		compare_swap(&heaps_at_exit[at], &(struct slub_heap *){ heap }, NULL);
	checker_stop(heap);
	channel_watches_stop(heap);
	for (struct handle *handle = heap->caches.first, *next; handle; handle = next) {
		next = handle->next;
		cache_free_handle((struct slub_cache *)handle);
	}
	for (struct handle *handle = heap->channels.first, *next; handle; handle = next) {
		next = handle->next;
		free(handle);
	}
	if (identity_holder(heap))
		store_release(&heap_client(heap)->disconnected, 1);
	view_deinit(&heap->view);
	if (heap->process.lock_mapping)
		munmap(heap->process.lock_mapping, 1);
	rpc_close(heap);
	free(heap->long_path);
	munmap(heap, sizeof(*heap));
}

/* An exit is an orderly end, so no injected failure is to blame for it. It also frees what the
 * process owns, which memcheck would report as leaks, since it cannot follow offsets. The heap
 * stays mapped, because other threads may still be using it. */
__attribute__((destructor)) static void process_exits(void)
{
	for (size_t at = 0; at < ARRAY_SIZE(heaps_at_exit); at++) {
		struct slub_heap *heap = load_ordered(&heaps_at_exit[at]);

		if (heap) {
			debug_clear_failure(heap);
			checker_forget(heap);
		}
	}
}

const char *slub_socket_path(slub_heap *heap)
{
	if (!heap)
		return null_with(error_no_heap());
	return heap->long_path ?: heap->address.sun_path;
}

int slub_set_timeout(slub_heap *heap, int timeout_ms)
{
	if (!heap)
		return error_no_heap();
	if (timeout_ms < -1)
		return error_bad_timeout();
	store_relaxed(&heap->timeout_ms, timeout_ms);
	return 0;
}

/* Other threads may go on with the old tag for a moment, and so does the whole process if the reply
 * is lost. The daemon therefore keeps both tags for it. */
static int name_change(struct slub_heap *heap, const char *name)
{
	const struct heap_process *process = &heap->process;
	const Slubd__Request *request =
		REQUEST(RENAME, rename, .owner = process->owner, .key = process->key,
			.command = { strlen(name), (uint8_t *)name },
			.program = word_id(process->persistent_holder));
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = rpc_call(heap, request, SLUBD__REPLY__BODY_ATTACHED, &reply, NULL);

	if (error)
		return error;
	/* This faults the account in, which a reserve must not have to do. */
	account_charge(&heap->view.programs[reply->attached->program].account, 0);
	identity_join(heap, reply->attached->program);
	name_keep(heap, name);
	return 0;
}

int slub_set_name(slub_heap *heap, const char *name)
{
	struct failure failure;
	int cancel_state;

	if (!heap || !name)
		return heap ? error_no_name() : error_no_heap();
	if (name_check_program(name, strlen(name), &failure))
		return error_copy(-EINVAL, &failure);

	int error = identity_ensure(heap, 0);

	if (error)
		return error;
	pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
	pthread_mutex_lock(&heap->process.name_mutex);
	error = name_change(heap, name);
	pthread_mutex_unlock(&heap->process.name_mutex);
	pthread_setcancelstate(cancel_state, NULL);
	return error;
}

/* Records who makes a call, and enters its call stack in the heap's tables. */
#include "client/debug/debug.h"

#include "base/clock.h"
#include "shm/debug.h"

#include <dlfcn.h>
#include <errno.h>
#include <link.h>
#include <string.h>
#include <sys/auxv.h>
#include <unwind.h>

enum {
	OWN_FRAMES = 10, /* the most frames that the library adds to the caller's */
	MODULE_BITS = 16,
};

struct stack {
	uintptr_t addresses[OWN_FRAMES + SHM_SITE_FRAMES];
	size_t count;
	size_t wanted;
};

/* libc's backtrace() would load the unwinder: too slow for every connection, and unsafe later. */
static _Unwind_Reason_Code stack_add(struct _Unwind_Context *frame, void *context)
{
	struct stack *stack = context;
	uintptr_t address = _Unwind_GetIP(frame);

	if (address)
		stack->addresses[stack->count++] = address;
	return address && stack->count < stack->wanted ? _URC_NO_REASON : _URC_END_OF_STACK;
}

void track_prepare(void)
{
	_Unwind_Backtrace(stack_add, &(struct stack){ .wanted = 1 });
}

static void notes_find_build_id(const char *notes, size_t size, struct shm_module *module)
{
	for (size_t at = 0; at + sizeof(ElfW(Nhdr)) <= size;) {
		const ElfW(Nhdr) *note = (const void *)(notes + at);
		size_t description = at + sizeof(*note) + round_up(note->n_namesz, 4);

		at = description + round_up(note->n_descsz, 4);
		if (at <= size && note->n_type == NT_GNU_BUILD_ID &&
		    note->n_namesz == sizeof("GNU") && note->n_descsz <= sizeof(module->build_id)) {
			module->build_id_size = note->n_descsz;
			memcpy(module->build_id, notes + description, note->n_descsz);
		}
	}
}

/* NOLINTBEGIN(performance-no-int-to-ptr): the loader gives addresses as numbers */
static void module_find_build_id(const struct dl_find_object *found, struct shm_module *module)
{
	const ElfW(Ehdr) *header = found->dlfo_map_start;
	const ElfW(Phdr) *segments = (const void *)getauxval(AT_PHDR);
	size_t count = getauxval(AT_PHNUM);

	if (*found->dlfo_link_map->l_name) {
		if (memcmp(header->e_ident, ELFMAG, SELFMAG) != 0)
			return;
		segments = (const void *)((const char *)header + header->e_phoff);
		count = header->e_phnum;
	}
	for (size_t at = 0; at < count; at++)
		if (segments[at].p_type == PT_NOTE)
			notes_find_build_id(
				(const char *)(found->dlfo_link_map->l_addr + segments[at].p_vaddr),
				segments[at].p_memsz, module);
}
/* NOLINTEND(performance-no-int-to-ptr) */

/* A library that was found through a relative path is taken to be below the present directory. */
static void module_find_path(const char *name, struct shm_module *module)
{
	size_t room = sizeof(module->path) - 1;
	size_t length = 0;

	if (!*name) {
		if (readlink("/proc/self/exe", module->path, room) < 0)
			module->path[0] = '\0';
		return;
	}
	if (*name != '/' && getcwd(module->path, room)) {
		length = strlen(module->path);
		module->path[length++] = '/';
	}
	memcpy(module->path + length, name, strnlen(name, room - length));
}

static NOINLINE uint32_t module_learn(const struct slub_heap *heap,
				      const struct dl_find_object *found)
{
	struct shm_module module = { 0 };

	module_find_path(found->dlfo_link_map->l_name, &module);
	module_find_build_id(found, &module);
	return module_intern(&heap->view, &module);
}

/* Another library may be loaded where one was closed, so the key is more than the address. */
static uint64_t module_number(struct slub_heap *heap, const struct dl_find_object *found)
{
	uint64_t key =
		mix64((uintptr_t)found->dlfo_eh_frame ^ mix64((uintptr_t)found->dlfo_map_end)) >>
		MODULE_BITS;
	uint64_t *known = &heap->modules[key % ARRAY_SIZE(heap->modules)];
	uint64_t entry = load_relaxed(known);

	if (entry >> MODULE_BITS != key) {
		entry = key << MODULE_BITS | module_learn(heap, found);
		store_relaxed(known, entry);
	}
	return entry & (bit64(MODULE_BITS) - 1);
}

/* The frames of the shared library are left out. Those of the static one cannot be told apart. */
static NOINLINE uint32_t site_capture(struct slub_heap *heap)
{
	struct shm_site site = { .program =
					 word_id(load_relaxed(&heap->process.persistent_holder)) };
	struct stack stack = { .wanted = ARRAY_SIZE(stack.addresses) };

	_Unwind_Backtrace(stack_add, &stack);
	for (size_t at = 0; at < stack.count && site.depth < SHM_SITE_FRAMES; at++) {
		struct dl_find_object found;

		/* NOLINTNEXTLINE(performance-no-int-to-ptr): the unwinder gives addresses as
		 * numbers */
		if (_dl_find_object((void *)(stack.addresses[at] - 1), &found) ||
		    !found.dlfo_link_map)
			continue;

		const struct link_map *map = found.dlfo_link_map;

		if (!site.depth && strstr(map->l_name, "libslub.so"))
			continue;
		site.frames[site.depth++] =
			module_number(heap, &found) << SHM_FRAME_MODULE_SHIFT |
			((stack.addresses[at] - map->l_addr) & (bit64(SHM_FRAME_MODULE_SHIFT) - 1));
	}
	return site_intern(&heap->view, &site);
}

/* The thread's id is cached under the process's identity, because a fork changes both. */
static uint32_t thread_id(uint32_t owner)
{
	static __thread __attribute__((tls_model("initial-exec"))) uint64_t known;

	if (!owner || known >> 32 != owner)
		known = (uint64_t)owner << 32 | (uint32_t)gettid();
	return (uint32_t)known;
}

struct shm_track track_now(struct slub_heap *heap, bool with_stack)
{
	int saved = errno;
	uint32_t owner = heap->process.owner;
	uint32_t pid = owner ? load_relaxed(&view_client(&heap->view, owner)->pid) : 0;
	uint32_t site = with_stack ? site_capture(heap) : 0;

	/* A PID of another namespace would name some other process in the reports. */
	if (!owner && load_relaxed(&heap->shares_pids))
		pid = (uint32_t)getpid();
	errno = saved;
	return (struct shm_track){ pid ? track_who(site, pid, thread_id(owner))
				       : track_who_by_owner(site, owner),
				   (uint64_t)clock_read(CLOCK_REALTIME) };
}

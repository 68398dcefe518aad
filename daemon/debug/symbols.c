#include "daemon/debug/symbols.h"

#include "base/escape.h"
#include "daemon/debug/lookup.h"
#include "daemon/heap/slab/slabs.h"
#include "shm/debug.h"

#include <string.h>

enum {
	MAX_EXPANDED = SHM_SITE_FRAMES * SOURCE_MAX_DEPTH,
};

/* The distinct frames of some sites, in order. */
struct lookups {
	struct lookup *all;
	size_t count;
};

static int lookup_compare(const void *left, const void *right)
{
	uint64_t one = ((const struct lookup *)left)->frame;
	uint64_t other = ((const struct lookup *)right)->frame;

	return (one > other) - (one < other);
}

static struct lookups lookups_list(const struct shm_site *sites, size_t count)
{
	struct lookups lookups = { calloc(count * SHM_SITE_FRAMES + 1, sizeof(*lookups.all)), 0 };
	size_t total = 0;

	if (!lookups.all)
		return lookups;
	for (const struct shm_site *site = sites; site < sites + count; site++)
		for (uint32_t at = 0; at < site->depth; at++)
			lookups.all[total++] =
				(struct lookup){ .frame = site->frames[at], .depth = at };
	qsort(lookups.all, total, sizeof(*lookups.all), lookup_compare);
	for (size_t at = 0; at < total; at++) {
		if (!at || lookups.all[at].frame != lookups.all[lookups.count - 1].frame)
			lookups.all[lookups.count++] = lookups.all[at];

		struct lookup *kept = &lookups.all[lookups.count - 1];

		kept->depth = MIN(kept->depth, lookups.all[at].depth);
	}
	return lookups;
}

/* A frame of a site, or a function that is inlined there. */
struct call {
	uint64_t frame;
	const struct source_line *line;
	bool inlined;
};

static size_t site_expand(const struct shm_site *site, struct lookups lookups,
			  struct call calls[static MAX_EXPANDED])
{
	static const struct source_line unknown;
	size_t count = 0;

	for (const uint64_t *frame = site->frames; frame < site->frames + site->depth; frame++) {
		const struct lookup *lookup =
			bsearch(&(struct lookup){ .frame = *frame }, lookups.all, lookups.count,
				sizeof(*lookup), lookup_compare);
		uint32_t depth = lookup->source ? lookup->source->depth : 0;

		if (!depth)
			calls[count++] = (struct call){ *frame, &unknown, false };
		for (uint32_t at = 0; at < depth; at++)
			calls[count++] =
				(struct call){ *frame, &lookup->source->lines[at], at + 1 < depth };
	}
	return count;
}

static bool starts_with(const char *text, const char *start)
{
	return strncmp(text, start, strlen(start)) == 0;
}

/* How many of the calls are inside a statically linked libslub. A tail call leaves no frame of the
 * public function, so where there are lines, the library is known by its directory. */
static size_t library_depth(const struct call *calls, size_t count)
{
	if (!count || (!starts_with(calls->line->function, "site_capture") &&
		       !starts_with(calls->line->function, "track_now")))
		return 0;

	const char *own = calls->line->file;
	const char *name = strrchr(own, '/');
	size_t directory = name ? (size_t)(name - own) + 1 : 0;

	for (size_t at = 0; at < count; at++) {
		const struct source_line *line = calls[at].line;

		if (!directory && starts_with(line->function, "slub_"))
			return at + 1;
		if (directory && !calls[at].inlined &&
		    (strncmp(line->file, own, directory) != 0 ||
		     strchr(line->file + directory, '/'))) {
			while (at && calls[at - 1].inlined)
				at--;
			return at;
		}
	}
	return 0;
}

#define text_set(array, text) escape(array, sizeof(array), text, strlen(text), "")

static void frame_fill(struct stack_frame *frame, const struct shm_view *view,
		       const struct call *call)
{
	struct shm_module module;

	text_set(frame->function, call->line->function);
	text_set(frame->file, call->line->file);
	frame->line = call->line->line;
	frame->inlined = call->inlined;
	frame->offset = frame_offset(call->frame);
	if (!module_read(view, frame_module(call->frame), &module))
		return;
	text_set(frame->module, module.path);
	for (size_t at = 0; at < module.build_id_size; at++)
		sprintf(frame->build_id + 2 * at, "%02x", module.build_id[at]);
}

/* A program's record never changes once it is counted. */
static void program_command(const struct slab_catalog *catalog, uint32_t tag,
			    char command[static SHM_COMMAND_SIZE])
{
	memset(command, 0, SHM_COMMAND_SIZE);
	if (!tag || tag > ledger_get(catalog->ledger, LEDGER_PROGRAMS))
		return;

	const struct ledger_program *record = ledger_at(catalog->ledger, LEDGER_PROGRAMS, tag - 1);

	memcpy(command, record->command, SHM_COMMAND_SIZE - 1);
}

void site_command(const struct slab_catalog *catalog, uint32_t site,
		  char command[static SHM_COMMAND_SIZE])
{
	struct shm_site copy;

	program_command(catalog, site_read(catalog->view, site, &copy) ? copy.program : 0, command);
}

static bool stack_fill(struct stack *stack, const struct slab_catalog *catalog,
		       const struct shm_site *site, struct lookups lookups, size_t most)
{
	struct call calls[MAX_EXPANDED];
	size_t count = site_expand(site, lookups, calls);
	size_t first = library_depth(calls, count);

	program_command(catalog, site->program, stack->command);
	if (first >= count)
		return true;
	stack->count = MIN(count - first, most);
	stack->frames = calloc(stack->count, sizeof(*stack->frames));
	for (size_t at = 0; stack->frames && at < stack->count; at++)
		frame_fill(&stack->frames[at], catalog->view, &calls[first + at]);
	return stack->frames;
}

struct stack *stacks_resolve(const struct slab_catalog *catalog, const uint32_t *sites,
			     size_t count, size_t most)
{
	struct shm_site *copies = calloc(count + 1, sizeof(*copies));

	if (!copies)
		return NULL;
	for (size_t at = 0; at < count; at++)
		site_read(catalog->view, sites[at], &copies[at]);

	struct lookups lookups = lookups_list(copies, count);
	struct stack *stacks = lookups.all ? calloc(count + 1, sizeof(*stacks)) : NULL;

	if (stacks)
		lookups_run(catalog->view, lookups.all, lookups.count);
	for (size_t at = 0; stacks && at < count; at++) {
		if (stack_fill(&stacks[at], catalog, &copies[at], lookups, most))
			continue;
		stacks_free(stacks, count);
		stacks = NULL;
	}
	for (size_t at = 0; lookups.all && at < lookups.count; at++)
		free(lookups.all[at].source);
	free(lookups.all);
	free(copies);
	return stacks;
}

void stacks_free(struct stack *stacks, size_t count)
{
	for (size_t at = 0; stacks && at < count; at++)
		free(stacks[at].frames);
	free(stacks);
}

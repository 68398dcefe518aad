#include "daemon/debug/symbols.h"

#include "base/escape.h"
#include "daemon/debug/reader.h"
#include "daemon/heap/heap.h"
#include "daemon/heap/listing/place.h"
#include "shm/debug.h"

#include <stdio.h>
#include <string.h>

/* All of libslub's own sources lie below this folder. */
#define LIBRARY_FOLDER "client/"

enum {
	MAX_EXPANDED = SHM_SITE_FRAMES * SOURCE_MAX_DEPTH,
	STACK_MAX_FRAMES = 32, /* with the inlined ones */
};

struct stack_request {
	uint32_t site;
	Slubd__Frame ***frames;
	size_t *count;
	struct shm_site *copy; /* only the first request for each site has one */
};

/* The distinct frames of some sites, in order. */
struct lookups {
	struct lookup *all;
	size_t count;
};

static int lookup_compare(const void *left, const void *right)
{
	return COMPARE(((const struct lookup *)left)->frame, ((const struct lookup *)right)->frame);
}

static int request_compare(const void *left, const void *right)
{
	return COMPARE((*(struct stack_request *const *)left)->site,
		       (*(struct stack_request *const *)right)->site);
}

/* Copies each distinct site out of shared memory. Returns the number of their frames. */
static size_t sites_read(struct stacks *stacks)
{
	size_t frames = 0;

	model_sort(stacks, requests, request_compare);
	for (size_t at = 0; at < stacks->n_requests; at++) {
		struct stack_request *request = stacks->requests[at];
		struct shm_site site = { 0 };

		if (at && request->site == stacks->requests[at - 1]->site)
			continue;
		site_read(stacks->catalog->view, request->site, &site);
		request->copy = model_copy(stacks->model, &site, sizeof(site));
		frames += site.depth;
	}
	return frames;
}

static struct lookups lookups_list(struct stacks *stacks)
{
	struct lookups lookups = { 0 };
	size_t total = 0;

	lookups.all = model_copy(stacks->model, NULL, sites_read(stacks) * sizeof(*lookups.all));
	if (!lookups.all)
		return lookups;
	for (size_t request = 0; request < stacks->n_requests; request++) {
		const struct shm_site *site = stacks->requests[request]->copy;

		for (uint32_t at = 0; site && at < site->depth; at++)
			lookups.all[total++] =
				(struct lookup){ .frame = site->frames[at], .depth = at };
	}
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

/* Returns how many of the calls are inside a statically linked libslub. A tail call leaves no frame
 * of the public function, so where there are lines, the library is known by its directory. */
static size_t library_depth(const struct call *calls, size_t count)
{
	if (!count || (!starts_with(calls->line->function, "site_capture") &&
		       !starts_with(calls->line->function, "track_now")))
		return 0;

	const char *own = calls->line->file;
	size_t directory = 0;

	for (const char *found = own; (found = strstr(found, LIBRARY_FOLDER)); found++)
		directory = (size_t)(found - own) + strlen(LIBRARY_FOLDER);

	for (size_t at = 0; at < count; at++) {
		const struct source_line *line = calls[at].line;

		if (!directory && starts_with(line->function, "slub_"))
			return at + 1;
		if (directory && !calls[at].inlined && strncmp(line->file, own, directory) != 0) {
			while (at && calls[at - 1].inlined)
				at--;
			return at;
		}
	}
	return 0;
}

/* Cuts the escaped text to `size` bytes, so that a module with odd names cannot swell a report. */
static char *frame_text(struct model *model, const char *text, size_t size)
{
	char safe[sizeof(struct shm_module)];

	return model_copy(model, safe, escape(safe, size, text, strlen(text), "") + 1);
}

static Slubd__Frame *frame_message(const struct stacks *stacks, const struct call *call)
{
	struct model *model = stacks->model;
	struct shm_module module;
	char build_id[2 * sizeof(module.build_id) + 1] = "";

	if (!module_read(stacks->catalog->view, frame_module(call->frame), &module))
		module = (struct shm_module){ 0 };
	for (size_t at = 0; at < module.build_id_size; at++)
		sprintf(build_id + 2 * at, "%02x", module.build_id[at]);
	return MESSAGE(model, Frame, frame,
		       .function = frame_text(model, call->line->function, FRAME_TEXT_SIZE),
		       .file = frame_text(model, call->line->file, FRAME_TEXT_SIZE),
		       .line = call->line->line, .inlined = call->inlined,
		       .module = frame_text(model, module.path, sizeof(module.path)),
		       .offset = frame_offset(call->frame),
		       .build_id = model_name(model, build_id));
}

static Slubd__Site site_message(const struct stacks *stacks, const struct shm_site *site,
				struct lookups lookups)
{
	Slubd__Site message = SLUBD__SITE__INIT;
	struct call calls[MAX_EXPANDED];
	size_t count = site_expand(site, lookups, calls);
	size_t first = library_depth(calls, count);
	size_t end = MIN(count, first + (stacks->callers_only ? 1 : STACK_MAX_FRAMES));

	for (size_t at = first; at < end; at++)
		model_add(stacks->model, &message, stack, frame_message(stacks, &calls[at]));
	return message;
}

void stacks_request(struct stacks *stacks, uint32_t site, Slubd__Frame ***frames, size_t *count)
{
	struct stack_request request = { site, frames, count, NULL };

	model_add(stacks->model, stacks, requests,
		  model_copy(stacks->model, &request, sizeof(request)));
}

void stacks_resolve(struct stacks *stacks)
{
	struct lookups lookups = lookups_list(stacks);
	Slubd__Site site = SLUBD__SITE__INIT;

	if (!stacks->n_requests || stacks->model->starved)
		return;
	lookups_run(stacks->catalog->view, lookups.all, lookups.count);
	for (size_t at = 0; at < stacks->n_requests; at++) {
		const struct stack_request *request = stacks->requests[at];

		if (request->copy)
			site = site_message(stacks, request->copy, lookups);
		*request->frames = site.stack;
		*request->count = site.n_stack;
	}
	for (size_t at = 0; at < lookups.count; at++)
		free(lookups.all[at].source);
}

struct actor actor_of(const struct heap *heap, struct shm_track track)
{
	const struct registry *registry = heap_registry(heap);
	struct actor actor = { .track = track };
	struct shm_site site;
	uint32_t tag = site_read(registry->view, track_site(track), &site) ? site.program : 0;
	struct listed_holder program = program_describe(registry, tag);

	snprintf(actor.command, sizeof(actor.command), "%s",
		 *program.command ? program.command : faults_find_command(registry, track));
	return actor;
}

Slubd__Actor *actor_message(struct stacks *stacks, const struct actor *actor)
{
	struct shm_track track = actor->track;

	if (!track.who && !track.time)
		return NULL;

	Slubd__Actor *message = MESSAGE(stacks->model, Actor, actor, .daemon = !track.who,
					.command = model_name(stacks->model, actor->command),
					.pid = track_pid(track), .thread = track_tid(track),
					.owner = track_owner(track), .time = (int64_t)track.time);

	if (message)
		stacks_request(stacks, track_site(track), &message->stack, &message->n_stack);
	return message;
}

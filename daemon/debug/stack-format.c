/* A resolved stack as text and as JSON. */
#include "daemon/debug/symbols.h"
#include "daemon/debug/tree.h"

#include <inttypes.h>

static void frame_write(FILE *out, const struct stack_frame *frame)
{
	if (*frame->function)
		fprintf(out, "%s ", frame->function);
	if (*frame->file)
		fprintf(out, "at %s:%u", frame->file, frame->line);
	else
		fprintf(out, "in %s+0x%" PRIx64, *frame->module ? frame->module : "?",
			frame->offset);
	if (!*frame->function && *frame->build_id)
		fprintf(out, " (build id %s)", frame->build_id);
	fputs(frame->inlined ? " (inlined)\n" : "\n", out);
}

void stack_write(FILE *out, const struct stack *stack, int indent)
{
	for (size_t at = 0; at < stack->count; at++) {
		fprintf(out, "%*s", indent, "");
		frame_write(out, &stack->frames[at]);
	}
}

struct json_object *stack_json(const struct stack *stack)
{
	struct json_object *frames = json_object_new_array();

	for (size_t at = 0; at < stack->count; at++) {
		const struct stack_frame *frame = &stack->frames[at];
		struct json_object *tree = json_object_new_object();

		tree_set_text(&tree, "function", frame->function);
		tree_set_text(&tree, "file", frame->file);
		tree_set_number(&tree, "line", frame->line);
		tree_set(&tree, "inlined", json_object_new_boolean(frame->inlined));
		tree_set_text(&tree, "module", frame->module);
		tree_set_number(&tree, "offset", frame->offset);
		tree_set_text(&tree, "build_id", frame->build_id);
		tree_append(&frames, tree);
	}
	return frames;
}

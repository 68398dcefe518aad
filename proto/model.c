#include "proto/model.h"

#include "base/escape.h"
#include "base/failure.h"

#include <assert.h>
#include <string.h>

enum {
	CHUNK_SIZE = 64 << 10,
};

struct model_chunk {
	struct model_chunk *older;
	size_t size;
	char bytes[] __attribute__((aligned(sizeof(uint64_t))));
};

void model_deinit(struct model *model)
{
	while (model->chunks) {
		struct model_chunk *chunk = model->chunks;

		model->chunks = chunk->older;
		free(chunk);
	}
}

void *model_copy(struct model *model, const void *bytes, size_t size)
{
	size_t room = round_up(size, sizeof(uint64_t));

	if (!model->chunks || room > model->chunks->size - model->used) {
		struct model_chunk *chunk = malloc(sizeof(*chunk) + MAX(room, CHUNK_SIZE));

		if (!chunk) {
			model->starved = true;
			return NULL;
		}
		*chunk = (struct model_chunk){ model->chunks, MAX(room, CHUNK_SIZE) };
		model->chunks = chunk;
		model->used = 0;
	}

	char *copy = model->chunks->bytes + model->used;

	model->used += room;
	return bytes ? memcpy(copy, bytes, size) : memset(copy, 0, size);
}

char *model_text(struct model *model, const char *text, size_t size)
{
	char escaped[ESCAPED_SIZE(sizeof(struct failure))];
	size_t length = escape(escaped, sizeof(escaped), text, strnlen(text, size), "");

	return model_copy(model, escaped, length + 1) ?: "";
}

/* An array's capacity is the least power of two that holds its rows. */
void *model_append(struct model *model, void *rows, size_t *count, void *row)
{
	void **grown = rows;

	if (!*count || is_power_of_two(*count)) {
		grown = model_copy(model, NULL, MAX(2 * *count, 1) * sizeof(*grown));
		if (!grown)
			return rows;
		if (*count)
			memcpy(grown, rows, *count * sizeof(*grown));
	}
	grown[(*count)++] = row;
	return grown;
}

uint64_t message_number(const ProtobufCMessage *message, const char *name)
{
	const ProtobufCFieldDescriptor *field =
		protobuf_c_message_descriptor_get_field_by_name(message->descriptor, name);

	assert(field);

	const void *value = (const char *)message + field->offset;

	return field->type == PROTOBUF_C_TYPE_UINT64 ? *(const uint64_t *)value
						     : *(const uint32_t *)value;
}

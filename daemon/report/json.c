#include "daemon/report/json.h"

#include <assert.h>
#include <inttypes.h>
#include <json.h>
#include <string.h>

enum {
	STYLE = JSON_C_TO_STRING_PLAIN | JSON_C_TO_STRING_NOSLASHESCAPE,
};

/* A field's values: one, unless it is repeated. */
struct values {
	const ProtobufCFieldDescriptor *field;
	const void *all;
	size_t count;
	bool repeated;
};

static struct values values_of(const ProtobufCMessage *message,
			       const ProtobufCFieldDescriptor *field)
{
	const char *start = (const char *)message;

	if (field->label != PROTOBUF_C_LABEL_REPEATED)
		return (struct values){ field, start + field->offset, 1, false };
	return (struct values){ field, *(void *const *)(start + field->offset),
				*(const size_t *)(start + field->quantifier_offset), true };
}

static uint64_t value_number(struct values values, size_t at)
{
	if (values.field->type == PROTOBUF_C_TYPE_UINT64)
		return ((const uint64_t *)values.all)[at];
	assert(values.field->type == PROTOBUF_C_TYPE_UINT32 ||
	       values.field->type == PROTOBUF_C_TYPE_BOOL);
	return ((const uint32_t *)values.all)[at];
}

uint64_t message_number(const ProtobufCMessage *message, const char *name)
{
	const ProtobufCFieldDescriptor *field =
		protobuf_c_message_descriptor_get_field_by_name(message->descriptor, name);

	assert(field);
	return value_number(values_of(message, field), 0);
}

/* json-c would pass invalid UTF-8 through, but the model has none. */
static bool string_write(FILE *out, const char *text)
{
	struct json_object *string = json_object_new_string(text);
	const char *quoted = string ? json_object_to_json_string_ext(string, STYLE) : NULL;
	bool written = quoted && fputs(quoted, out) >= 0;

	json_object_put(string);
	return written;
}

/* No message contains itself, so the depth is that of slub.proto. */
/* NOLINTBEGIN(misc-no-recursion) */
static bool value_write(FILE *out, struct values values, size_t at)
{
	switch (values.field->type) {
	case PROTOBUF_C_TYPE_STRING:
		return string_write(out, ((char *const *)values.all)[at]);
	case PROTOBUF_C_TYPE_BOOL:
		return fputs(value_number(values, at) ? "true" : "false", out) >= 0;
	case PROTOBUF_C_TYPE_INT32:
		return fprintf(out, "%d", ((const int32_t *)values.all)[at]) > 0;
	case PROTOBUF_C_TYPE_FIXED64: /* many readers would round it as a number */
		return fprintf(out, "\"0x%016" PRIx64 "\"", ((const uint64_t *)values.all)[at]) > 0;
	default:
		return fprintf(out, "%" PRIu64, value_number(values, at)) > 0;
	}
}

static bool is_listed(const char *name, const char *const *names)
{
	while (*names && strcmp(*names, name) != 0)
		names++;
	return *names;
}

/* Written as it goes: a tree of a large census would take several times its size. */
static bool object_write(FILE *out, const ProtobufCMessage *message, const char *const *only)
{
	const ProtobufCMessageDescriptor *type = message->descriptor;
	const char *separator = "\"";
	bool whole = true;

	fputc('{', out);
	for (unsigned number = 0; number < type->n_fields; number++) {
		struct values values = values_of(message, &type->fields[number]);

		if (only && !is_listed(values.field->name, only))
			continue;
		fputs(separator, out);
		fputs(values.field->name, out);
		fputs(values.repeated ? "\":[" : "\":", out);
		for (size_t at = 0; at < values.count; at++) {
			if (at)
				fputc(',', out);
			if (values.field->type == PROTOBUF_C_TYPE_MESSAGE)
				whole &= object_write(out, ((void *const *)values.all)[at], NULL);
			else
				whole &= value_write(out, values, at);
		}
		if (values.repeated)
			fputc(']', out);
		separator = ",\"";
	}
	fputc('}', out);
	return whole;
}
/* NOLINTEND(misc-no-recursion) */

bool json_write(FILE *out, const ProtobufCMessage *message, const char *const *only)
{
	return object_write(out, message, only) && fputc('\n', out) != EOF;
}

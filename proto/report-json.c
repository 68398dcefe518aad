/* The JSON is written as the message is walked. A tree of it would be several times as large. */
#include "proto/report-json.h"

#include "base/failure.h"
#include "base/number.h"
#include "proto/report-text.h"

#include <inttypes.h>
#include <stdbool.h>
#include <string.h>

enum {
	FIRST_TEXT_FIELD = 100,
};

void json_write_string(FILE *out, const char *text)
{
	char safe[ESCAPED_SIZE(sizeof(struct failure))];

	escape(safe, sizeof(safe), text, strlen(text), "");
	quoted_write(out, safe);
}

static bool is_pair(const ProtobufCMessageDescriptor *type)
{
	return strcmp(type->fields[0].name, "key") == 0;
}

static const void *member_at(const ProtobufCMessage *message, unsigned offset)
{
	return (const char *)message + offset;
}

static bool is_present(const ProtobufCMessage *message, const ProtobufCFieldDescriptor *field)
{
	if (field->flags & PROTOBUF_C_FIELD_FLAG_ONEOF)
		return *(const uint32_t *)member_at(message, field->quantifier_offset) == field->id;
	return field->type != PROTOBUF_C_TYPE_MESSAGE ||
	       field->label == PROTOBUF_C_LABEL_REPEATED ||
	       *(void *const *)member_at(message, field->offset);
}

/* No message contains itself, so slub.proto bounds the depth. */
/* NOLINTBEGIN(misc-no-recursion) */
static void value_write(FILE *out, ProtobufCType type, const void *values, size_t at)
{
	switch (type) {
	case PROTOBUF_C_TYPE_MESSAGE:
		json_write(out, ((void *const *)values)[at], NULL);
		break;
	case PROTOBUF_C_TYPE_STRING:
		json_write_string(out, ((char *const *)values)[at] ?: "");
		break;
	case PROTOBUF_C_TYPE_BOOL:
		fputs(((const protobuf_c_boolean *)values)[at] ? "true" : "false", out);
		break;
	case PROTOBUF_C_TYPE_INT32:
		fprintf(out, "%" PRId32, ((const int32_t *)values)[at]);
		break;
	case PROTOBUF_C_TYPE_UINT32:
		fprintf(out, "%" PRIu32, ((const uint32_t *)values)[at]);
		break;
	case PROTOBUF_C_TYPE_INT64:
		fprintf(out, "%" PRId64, ((const int64_t *)values)[at]);
		break;
	case PROTOBUF_C_TYPE_UINT64:
		fprintf(out, "%" PRIu64, ((const uint64_t *)values)[at]);
		break;
	case PROTOBUF_C_TYPE_FIXED64: /* Many readers would round it if it were a number. */
		fprintf(out, "\"0x%016" PRIx64 "\"", ((const uint64_t *)values)[at]);
		break;
	case PROTOBUF_C_TYPE_SFIXED64:
		quoted_write(out, time_format(((const int64_t *)values)[at]).text);
		break;
	default:
		abort();
	}
}

static void pair_write(FILE *out, const ProtobufCMessage *pair)
{
	const ProtobufCFieldDescriptor *key = &pair->descriptor->fields[0], *value = key + 1;

	value_write(out, key->type, member_at(pair, key->offset), 0);
	fputc(':', out);
	value_write(out, value->type, member_at(pair, value->offset), 0);
}

static void list_write(FILE *out, const ProtobufCMessage *message,
		       const ProtobufCFieldDescriptor *field)
{
	const void *values = *(void *const *)member_at(message, field->offset);
	size_t count = *(const size_t *)member_at(message, field->quantifier_offset);
	bool has_pairs = field->type == PROTOBUF_C_TYPE_MESSAGE && is_pair(field->descriptor);

	fputc(has_pairs ? '{' : '[', out);
	for (size_t at = 0; at < count; at++) {
		if (at)
			fputc(',', out);
		if (has_pairs)
			pair_write(out, ((void *const *)values)[at]);
		else
			value_write(out, field->type, values, at);
	}
	fputc(has_pairs ? '}' : ']', out);
}

/* `*written` counts the members that the enclosing object has so far. */
static void members_write(FILE *out, const ProtobufCMessage *message, unsigned first,
			  const char *const *only, unsigned *written)
{
	for (unsigned at = first; at < message->descriptor->n_fields; at++) {
		const ProtobufCFieldDescriptor *field = &message->descriptor->fields[at];
		const void *value = member_at(message, field->offset);

		if (field->id >= FIRST_TEXT_FIELD || !is_present(message, field) ||
		    (only && choice_find(field->name, only) < 0))
			continue;
		if (field->type == PROTOBUF_C_TYPE_MESSAGE && strstr(field->name, "_fields")) {
			members_write(out, *(void *const *)value, 0, NULL, written);
			continue;
		}
		fprintf(out, "%s\"%s\":", (*written)++ ? "," : "", field->name);
		if (field->label == PROTOBUF_C_LABEL_REPEATED)
			list_write(out, message, field);
		else
			value_write(out, field->type, value, 0);
	}
}

void json_begin(FILE *out, const ProtobufCMessage *message, const char *const *only)
{
	fputc('{', out);
	if (is_pair(message->descriptor))
		pair_write(out, message);
	else
		members_write(out, message, 0, only, &(unsigned){ 0 });
}

void json_write(FILE *out, const ProtobufCMessage *message, const char *const *only)
{
	json_begin(out, message, only);
	fputc('}', out);
}
/* NOLINTEND(misc-no-recursion) */

void json_end(FILE *out, const ProtobufCMessage *message, const char *first)
{
	const ProtobufCFieldDescriptor *field =
		protobuf_c_message_descriptor_get_field_by_name(message->descriptor, first);

	members_write(out, message, (unsigned)(field - message->descriptor->fields), NULL,
		      &(unsigned){ 1 });
	fputc('}', out);
}

#include "tests/fault/fuzz/mutate.h"

#include "proto/slub.pb-c.h"
#include "tests/fault/fuzz/rig.h"

#include <string.h>

enum {
	NAME_ROOM = 2 * SHM_OBJECT_NAME_SIZE,
};

/* Limits lie at or beside powers of two. */
static uint64_t number_choose(unsigned bits, uint64_t *random)
{
	uint64_t power = UINT64_C(1) << random_below(random, bits);

	switch (random_below(random, 4)) {
	case 0:
		return random_below(random, 64);
	case 1:
		return ~random_below(random, SHM_PAGE_SIZE);
	case 2:
		return power + random_below(random, 3) - 1;
	default:
		return random_below(random, power);
	}
}

static void name_mutate(ProtobufCBinaryData *name, uint64_t *random)
{
	uint8_t *bytes = malloc(NAME_ROOM);
	size_t length = MIN(name->len, NAME_ROOM);

	require(bytes, "%m");
	memset(bytes, 'a', NAME_ROOM);
	if (length)
		memcpy(bytes, name->data, length);
	free(name->data);
	name->data = bytes;
	name->len = random_below(random, 4) ? LLVMFuzzerMutate(bytes, MAX(length, 1), NAME_ROOM)
					    : number_choose(9, random) % NAME_ROOM;
}

/* Returns the message to go on in, if the field that was chosen is one. */
static ProtobufCMessage *field_mutate(ProtobufCMessage *message, uint64_t *random)
{
	const ProtobufCMessageDescriptor *type = message->descriptor;

	if (!type->n_fields)
		return NULL;

	const ProtobufCFieldDescriptor *field = &type->fields[random_below(random, type->n_fields)];
	void *member = (char *)message + field->offset;

	if (field->label == PROTOBUF_C_LABEL_REPEATED) {
		size_t count = *(size_t *)((char *)message + field->quantifier_offset);

		require(field->type == PROTOBUF_C_TYPE_MESSAGE, "%s is a new kind of list",
			field->name);
		return count ? (*(ProtobufCMessage ***)member)[random_below(random, count)] : NULL;
	}
	switch (field->type) {
	case PROTOBUF_C_TYPE_MESSAGE:
		return *(ProtobufCMessage **)member;
	case PROTOBUF_C_TYPE_BYTES:
		name_mutate(member, random);
		break;
	case PROTOBUF_C_TYPE_BOOL:
		*(protobuf_c_boolean *)member ^= 1;
		break;
	case PROTOBUF_C_TYPE_UINT32:
	case PROTOBUF_C_TYPE_ENUM:
		*(uint32_t *)member = (uint32_t)number_choose(32, random);
		break;
	case PROTOBUF_C_TYPE_UINT64:
	case PROTOBUF_C_TYPE_FIXED64:
		*(uint64_t *)member = number_choose(64, random);
		break;
	default:
		break;
	}
	return NULL;
}

uint8_t *request_mutate(const uint8_t *bytes, size_t length, size_t *new_length, uint64_t *random)
{
	Slubd__Request *request = slubd__request__unpack(NULL, length, bytes);

	if (!request)
		return NULL;
	/* Its fields share one pointer, so any of them leads to the body. */
	for (ProtobufCMessage *message = &request->base; message;)
		message = field_mutate(message, random);
	*new_length = slubd__request__get_packed_size(request);

	uint8_t *packed = malloc(*new_length + 1);

	require(packed, "%m");
	slubd__request__pack(request, packed);
	slubd__request__free_unpacked(request, NULL);
	return packed;
}

/* Reads a value from the heap, and ends the claim on it. Any program may have written the bytes, so
 * each length is read once and checked. */
#include "message.h"

#include <structmember.h>

enum {
	DAMAGED = 1
};

PyTypeObject *message_type;

static PyObject *pickle_loads, *unpickling_error;

int message_import(void)
{
	AUTO_DECREF PyObject *pickle = PyImport_ImportModule("pickle");

	pickle_loads = pickle ? PyObject_GetAttrString(pickle, "loads") : NULL;
	unpickling_error = pickle_loads ? PyObject_GetAttrString(pickle, "UnpicklingError") : NULL;
	return unpickling_error ? 0 : -1;
}

bool source_has_views(const struct source *source)
{
	const struct format_header *header = (const struct format_header *)source->bytes;

	if (source->length < sizeof(*header) || !format_is_tagged(source->bytes, source->length))
		return false;
	return header->tag.kind == FORMAT_SPLICE ||
	       (header->tag.kind == FORMAT_PICKLE &&
		(header->buffer_count || source->length >= LONG_WORK_BYTES));
}

static PyObject *bytes_copy(const char *from, size_t length)
{
	if (length < LONG_WORK_BYTES)
		return PyBytes_FromStringAndSize(from, (Py_ssize_t)length);

	PyObject *bytes = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)length);

	if (bytes) {
		char *to = PyBytes_AsString(bytes);
		PyThreadState *thread = PyEval_SaveThread();

		memcpy(to, from, length);
		PyEval_RestoreThread(thread);
	}
	return bytes;
}

/* The sender still sees an array that it has spliced, so the view of that is always read-only. */
static int buffers_read(struct message *message, const struct source *source,
			const struct source *root, size_t count, size_t offset)
{
	const volatile uint64_t *lengths = (const void *)(source->bytes + format_stream_offset(0));

	message->buffers = PyList_New(0);
	if (!message->buffers)
		return -1;
	for (size_t at = 0; at < count; at++) {
		AUTO_DECREF PyObject *block = NULL;
		uint64_t length = lengths[at];

		if (length == FORMAT_SPLICED_BUFFER && root) {
			block = block_new(root->hold, root->bytes + BUFFER_ALIGN,
					  root->length - BUFFER_ALIGN, true);
		} else {
			offset = format_align(offset);
			if (offset > source->length || length > source->length - offset)
				return DAMAGED;
			block = block_new(source->hold, source->bytes + offset, length,
					  source->is_read_only);
			offset += length;
		}
		if (!block || PyList_Append(message->buffers, block) < 0)
			return -1;
	}
	return 0;
}

static bool header_read(const struct source *source, struct format_header *header)
{
	if (source->length < sizeof(*header) || !format_is_tagged(source->bytes, source->length))
		return false;
	memcpy(header, source->bytes, sizeof(*header));
	if (header->buffer_count > (source->length - sizeof(*header)) / sizeof(uint64_t) ||
	    header->stream_length > source->length - format_stream_offset(header->buffer_count))
		return false;

	PyThreadState *thread = work_begin(header->stream_length);
	bool is_whole = header->checksum == format_checksum(header, source->bytes);

	work_end(thread);
	return is_whole;
}

/* Returns 0, DAMAGED, or -1 with an exception. */
static int body_read(struct message *message, const struct source *source,
		     const struct source *root)
{
	struct format_header header;

	if (!header_read(source, &header))
		return DAMAGED;

	size_t offset = format_stream_offset(header.buffer_count);
	size_t length = header.stream_length;
	int result = header.buffer_count ? buffers_read(message, source, root, header.buffer_count,
							offset + length)
					 : 0;

	if (result)
		return result;
	message->label = header.label;
	message->is_pickle = header.tag.kind == FORMAT_PICKLE;
	message->stream = message->is_pickle && length >= LONG_WORK_BYTES
				  ? block_new(source->hold, source->bytes + offset, length, true)
				  : bytes_copy(source->bytes + offset, length);
	return message->stream ? 0 : -1;
}

static int splice_read(struct message *message, const struct source *root)
{
	struct source member = *root;
	struct format_splice splice;

	if (root->length < BUFFER_ALIGN)
		return DAMAGED;
	memcpy(&splice, root->bytes, sizeof(splice));
	if (splice.seal != format_seal(&splice, slub_offset_of(root->heap, root->bytes)))
		return DAMAGED;
	member.bytes = slub_at(root->heap, splice.member_offset);
	member.length = splice.member_length;
	if (!member.bytes || member.length > slub_usable_size(root->heap, member.bytes))
		return DAMAGED;
	return body_read(message, &member, root);
}

static int source_read(struct message *message, const struct source *source)
{
	if (!format_is_tagged(source->bytes, source->length)) {
		message->stream = bytes_copy(source->bytes, source->length);
		return message->stream ? 0 : -1;
	}
	if (((const struct format_tag *)source->bytes)->kind == FORMAT_SPLICE)
		return splice_read(message, source);
	return body_read(message, source, NULL);
}

struct message *message_new(const struct source *source)
{
	AUTO_DECREF struct message *message = NEW(message);

	if (!message || source_read(message, source) < 0)
		return NULL;
	message->generation = process_generation;
	return (struct message *)Py_NewRef(&message->ob_base);
}

static PyObject *message_unpickle(const struct message *message)
{
	if (!message->buffers)
		return PyObject_CallFunctionObjArgs(pickle_loads, message->stream, NULL);

	/* Pickle's users expect memoryviews. */
	Py_ssize_t count = PyList_Size(message->buffers);
	AUTO_DECREF PyObject *views = PyTuple_New(count);

	for (Py_ssize_t at = 0; views && at < count; at++) {
		PyObject *view = PyMemoryView_FromObject(PyList_GetItem(message->buffers, at));

		if (!view || PyTuple_SetItem(views, at, view) < 0)
			return NULL;
	}

	AUTO_DECREF PyObject *arguments = views ? PyTuple_Pack(1, message->stream) : NULL;
	AUTO_DECREF PyObject *keywords = arguments ? Py_BuildValue("{sO}", "buffers", views) : NULL;

	return keywords ? PyObject_Call(pickle_loads, arguments, keywords) : NULL;
}

PyObject *message_load(struct message *message, PyObject *Py_UNUSED(unused))
{
	PyObject *value = NULL;

	if (!message->stream)
		PyErr_SetString(unpickling_error,
				"the value is damaged, or is from a later version of slub");
	else
		value = message->is_pickle ? message_unpickle(message) : Py_NewRef(message->stream);
	message->is_unreadable = !value && PyErr_ExceptionMatches(PyExc_Exception);
	return value;
}

/* A destroyed channel's -EPIPE ends the claim too, and is nothing that the claimer could mend. */
static void claim_end(struct message *message, int (*end)(slub_channel *, const void *))
{
	struct handle *handle = message->claimed_from;

	if (!handle)
		return;
	message->claimed_from = NULL;
	if (message->generation == process_generation)
		end(handle->channel, message->claimed);
	Py_DECREF(&handle->ob_base);
}

static PyObject *message_ack(struct message *message, PyObject *Py_UNUSED(unused))
{
	claim_end(message, slub_ack);
	return Py_NewRef(Py_None);
}

static PyObject *message_nack(struct message *message, PyObject *Py_UNUSED(unused))
{
	claim_end(message, slub_nack);
	return Py_NewRef(Py_None);
}

static PyObject *message_is_claimed(struct message *message, void *Py_UNUSED(closure))
{
	return PyBool_FromLong(message->claimed_from && message->generation == process_generation);
}

static void message_dealloc(struct message *message)
{
	claim_end(message, slub_nack);
	Py_XDECREF(message->stream);
	Py_XDECREF(message->buffers);
	object_delete(message);
}

static PyMethodDef message_methods[] = {
	{ "load", METHOD(message_load), METH_NOARGS, NULL },
	{ "ack", METHOD(message_ack), METH_NOARGS, NULL },
	{ "nack", METHOD(message_nack), METH_NOARGS, NULL },
	{ 0 },
};

#define FIELD(name, type, field)                                            \
	{                                                                   \
		name, type, offsetof(struct message, field), READONLY, NULL \
	}

static PyMemberDef message_fields[] = {
	FIELD("inbox", T_ULONGLONG, label.inbox),
	FIELD("serial", T_ULONGLONG, label.serial),
	FIELD("attempt_limit", T_ULONGLONG, label.attempt_limit),
	FIELD("attempts", T_UINT, attempts),
	FIELD("is_unreadable", T_BOOL, is_unreadable),
	{ 0 },
};

static PyGetSetDef message_attributes[] = {
	{ "is_claimed", (getter)message_is_claimed, NULL, NULL, NULL },
	{ 0 },
};

static PyType_Slot message_slots[] = {
	{ Py_tp_dealloc, message_dealloc },
	{ Py_tp_methods, message_methods },
	{ Py_tp_members, message_fields },
	{ Py_tp_getset, message_attributes },
	{ 0 },
};

PyType_Spec message_spec = { "slub._core.Message", sizeof(struct message), 0, OPAQUE_TYPE,
			     message_slots };

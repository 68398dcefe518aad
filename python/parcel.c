/* Pickles a value and writes it to the heap. slub/_pickling.py has the pickler, and
 * slub/_splicing.py decides whether an array may go without a copy. */
#include "parcel.h"

/* Clearing a pickler's memo takes as long as its largest value needed. */
#define LONGEST_REUSED_STREAM 2048

/* The items of the tuple that `pickler_new` returns. */
enum {
	PICKLER_DUMP,
	PICKLER_CLEAR_MEMO,
	PICKLER_CHUNKS,
	PICKLER_BUFFERS,
	PICKLER_SPLICEABLE
};

static PyObject *pickler_new, *splice_choose;

/* Making a pickler takes longer than using it. Whoever uses this one takes it away meanwhile, so
 * that another thread, or a __reduce__() that sends, makes one of its own. */
static PyObject *spare_pickler;

static PyObject *parcel_set_hooks(PyObject *Py_UNUSED(module), PyObject *arguments)
{
	if (!PyArg_ParseTuple(arguments, "OO", &pickler_new, &splice_choose))
		return NULL;
	Py_INCREF(pickler_new);
	Py_INCREF(splice_choose);
	return Py_NewRef(Py_None);
}

void parcel_init(struct parcel *parcel, struct connection *connection, struct label label)
{
	parcel->connection = connection;
	parcel->label = label;
	parcel->pieces = parcel->few_pieces;
	parcel->piece_count = 0;
	parcel->spliced_array = NULL;
	parcel->spliced_piece = NULL;
	parcel->copy = NULL;
}

static struct block *parcel_spliced_block(const struct parcel *parcel)
{
	return (struct block *)parcel->spliced_piece->obj;
}

static int splice_set_writable(struct parcel *parcel, bool is_writable)
{
	parcel_spliced_block(parcel)->is_read_only = !is_writable;

	AUTO_DECREF PyObject *result =
		PyObject_CallMethod(parcel->spliced_array, "setflags", "i", is_writable);

	return result ? 0 : -1;
}

static void splice_undo(struct parcel *parcel)
{
	PyObject *type, *value, *traceback;

	PyErr_Fetch(&type, &value, &traceback);
	splice_set_writable(parcel, true);
	PyErr_Restore(type, value, traceback);
}

void parcel_part(struct parcel *parcel)
{
	if (parcel->spliced_piece)
		parcel_spliced_block(parcel)->hold->owner = 0;
	parcel->spliced_piece = NULL;
	parcel->copy = NULL;
}

void parcel_deinit(struct parcel *parcel)
{
	if (parcel->copy)
		slub_free(parcel->connection->heap, parcel->copy);
	if (parcel->spliced_piece)
		splice_undo(parcel);
	Py_XDECREF(parcel->spliced_array);
	for (size_t at = 0; at < parcel->piece_count; at++)
		PyBuffer_Release(&parcel->pieces[at]);
	if (parcel->pieces != parcel->few_pieces)
		PyMem_Free(parcel->pieces);
}

static int pieces_reserve(struct parcel *parcel, Py_ssize_t chunks, Py_ssize_t buffers)
{
	if (chunks < 0 || buffers < 0)
		return -1;
	parcel->chunk_count = (size_t)chunks;
	if ((size_t)(chunks + buffers) <= sizeof(parcel->few_pieces) / sizeof(Py_buffer))
		return 0;
	parcel->pieces = PyMem_Calloc((size_t)(chunks + buffers), sizeof(Py_buffer));
	if (parcel->pieces)
		return 0;
	PyErr_NoMemory();
	return -1;
}

static int piece_add(struct parcel *parcel, PyObject *exporter)
{
	Py_buffer *piece = &parcel->pieces[parcel->piece_count];

	if (!exporter || PyObject_GetBuffer(exporter, piece, PyBUF_ANY_CONTIGUOUS) < 0)
		return -1;
	parcel->piece_count++;
	return 0;
}

static int pieces_add(struct parcel *parcel, PyObject *list, Py_ssize_t count)
{
	for (Py_ssize_t at = 0; at < count; at++)
		if (piece_add(parcel, PyList_GetItem(list, at)) < 0)
			return -1;
	return 0;
}

static size_t parcel_stream_length(const struct parcel *parcel)
{
	size_t length = 0;

	for (size_t at = 0; at < parcel->chunk_count; at++)
		length += (size_t)parcel->pieces[at].len;
	return length;
}

static void parcel_measure(struct parcel *parcel)
{
	size_t length = parcel_stream_length(parcel);

	if (parcel->kind)
		length += format_stream_offset(parcel->piece_count - parcel->chunk_count);
	for (size_t at = parcel->chunk_count; at < parcel->piece_count; at++)
		if (&parcel->pieces[at] != parcel->spliced_piece)
			length = format_align(length) + (size_t)parcel->pieces[at].len;
	parcel->length = length;
}

int parcel_repack(struct parcel *parcel, PyObject *stream, PyObject *buffers, bool is_pickle)
{
	Py_ssize_t count = buffers ? PyList_Size(buffers) : 0;

	if (pieces_reserve(parcel, 1, count) < 0 || piece_add(parcel, stream) < 0 ||
	    pieces_add(parcel, buffers, count) < 0)
		return -1;

	bool needs_header = parcel->label.serial || parcel->label.attempt_limit ||
			    format_is_tagged(parcel->pieces->buf, (size_t)parcel->pieces->len);

	parcel->kind = is_pickle ? FORMAT_PICKLE : needs_header ? FORMAT_BYTES : 0;
	parcel_measure(parcel);
	return 0;
}

/* Splices one of the `arrays`, if nothing else can write to it. */
static int splice_try(struct parcel *parcel, PyObject *value, PyObject *arrays)
{
	AUTO_DECREF PyObject *array = PyObject_CallFunction(splice_choose, "[O]O", value, arrays);

	if (!array || Py_IsNone(array))
		return array ? 0 : -1;

	AUTO_DECREF PyObject *base = PyObject_GetAttrString(array, "base");
	struct block *block = (struct block *)base;

	if (!base || !type_check(base, block_type))
		return -1;
	/* The three references are the array's, the piece's and `base`. */
	if (!block_is_spliceable(block) || block->hold->connection != parcel->connection ||
	    Py_REFCNT(base) != 3)
		return 0;
	for (size_t at = parcel->chunk_count; at < parcel->piece_count; at++) {
		if (parcel->pieces[at].obj == base) {
			parcel->spliced_array = Py_NewRef(array);
			parcel->spliced_piece = &parcel->pieces[at];
			return splice_set_writable(parcel, false);
		}
	}
	return 0;
}

static int list_clear(PyObject *list)
{
	return PyList_SetSlice(list, 0, PY_SSIZE_T_MAX, NULL);
}

/* Leaves the pickler with nothing but its list of spliceable arrays. */
static int pickler_run(PyObject *pickler, struct parcel *parcel, PyObject *value)
{
	PyObject *chunks = PyTuple_GetItem(pickler, PICKLER_CHUNKS);
	PyObject *buffers = PyTuple_GetItem(pickler, PICKLER_BUFFERS);
	AUTO_DECREF PyObject *dumped =
		PyObject_CallFunctionObjArgs(PyTuple_GetItem(pickler, PICKLER_DUMP), value, NULL);
	AUTO_DECREF PyObject *cleared =
		dumped ? PyObject_CallNoArgs(PyTuple_GetItem(pickler, PICKLER_CLEAR_MEMO)) : NULL;

	if (!cleared)
		return -1;

	Py_ssize_t chunk_count = PyList_Size(chunks), buffer_count = PyList_Size(buffers);

	if (pieces_reserve(parcel, chunk_count, buffer_count) < 0 ||
	    pieces_add(parcel, chunks, chunk_count) < 0 ||
	    pieces_add(parcel, buffers, buffer_count) < 0 || list_clear(chunks) < 0)
		return -1;
	return buffer_count ? list_clear(buffers) : 0;
}

int parcel_pack(struct parcel *parcel, PyObject *value, bool may_splice)
{
	if (PyBytes_CheckExact(value))
		return parcel_repack(parcel, value, NULL, false);

	AUTO_DECREF PyObject *pickler = spare_pickler ?: PyObject_CallNoArgs(pickler_new);

	if (pickler == spare_pickler)
		spare_pickler = NULL;
	if (!pickler || pickler_run(pickler, parcel, value) < 0)
		return -1;

	PyObject *arrays = PyTuple_GetItem(pickler, PICKLER_SPLICEABLE);

	if (PyList_Size(arrays) &&
	    ((may_splice && splice_try(parcel, value, arrays) < 0) || list_clear(arrays) < 0))
		return -1;
	parcel->kind = FORMAT_PICKLE;
	parcel_measure(parcel);
	if (!spare_pickler && parcel_stream_length(parcel) <= LONGEST_REUSED_STREAM)
		spare_pickler = Py_NewRef(pickler);
	return 0;
}

static size_t piece_write(const Py_buffer *piece, char *to, size_t offset)
{
	if (piece->len)
		memcpy(to + offset, piece->buf, (size_t)piece->len);
	return offset + (size_t)piece->len;
}

void parcel_write(const struct parcel *parcel, char *to)
{
	if (!parcel->kind) {
		piece_write(parcel->pieces, to, 0);
		return;
	}

	struct format_header *header = (struct format_header *)to;
	uint64_t *lengths = (uint64_t *)(header + 1);

	*header = (struct format_header){ .tag = { FORMAT_PREFIX, parcel->kind },
					  .buffer_count = parcel->piece_count - parcel->chunk_count,
					  .stream_length = parcel_stream_length(parcel),
					  .label = parcel->label };

	size_t offset = format_stream_offset(header->buffer_count);

	for (size_t at = 0; at < parcel->piece_count; at++) {
		const Py_buffer *piece = &parcel->pieces[at];

		if (at < parcel->chunk_count) {
			offset = piece_write(piece, to, offset);
		} else if (piece == parcel->spliced_piece) {
			*lengths++ = FORMAT_SPLICED_BUFFER;
		} else {
			*lengths++ = (uint64_t)piece->len;
			offset = piece_write(piece, to, format_align(offset));
		}
	}
	header->checksum = format_checksum(header, to);
}

static void splice_write(const struct parcel *parcel, struct format_splice *root)
{
	slub_heap *heap = parcel->connection->heap;

	*root = (struct format_splice){ .tag = { FORMAT_PREFIX, FORMAT_SPLICE },
					.member_offset = slub_offset_of(heap, parcel->copy),
					.member_length = parcel->length };
	root->seal = format_seal(root, slub_offset_of(heap, root));
}

int parcel_store(struct parcel *parcel)
{
	struct block *spliced = parcel->spliced_piece ? parcel_spliced_block(parcel) : NULL;
	struct format_splice *root =
		spliced ? (struct format_splice *)(spliced->bytes - BUFFER_ALIGN) : NULL;
	size_t align = parcel->piece_count > parcel->chunk_count ? BUFFER_ALIGN : 0;

	parcel->copy = connection_alloc(parcel->connection, root, parcel->length ?: 1, align, 0);
	if (!parcel->copy)
		return -1;

	PyThreadState *thread = work_begin(parcel->length);

	parcel_write(parcel, parcel->copy);
	work_end(thread);
	if (root)
		splice_write(parcel, root);
	parcel->object = root ?: parcel->copy;
	parcel->object_length = spliced ? BUFFER_ALIGN + spliced->length : parcel->length;
	return 0;
}

PyMethodDef parcel_functions[] = {
	{ "set_hooks", parcel_set_hooks, METH_VARARGS, NULL },
	{ 0 },
};

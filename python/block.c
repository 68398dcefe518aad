/* The types Hold and Block, through which Python code sees the heap's memory. */
#include "core.h"

enum {
	/* The library's limit is 16,384. The rest serve claims, and reads that copy. */
	MOST_HOLDS = 15360,
	HOLDS_PER_ENTRY = 2,
};

PyTypeObject *hold_type, *block_type;

static struct hold *hold_new(struct connection *connection, size_t holds)
{
	struct hold *hold = NEW(hold);

	if (!hold) {
		PyErr_Clear();
		return NULL;
	}
	hold->connection = (struct connection *)Py_NewRef(&connection->ob_base);
	connection->holds += holds;
	return hold;
}

/* Even an object that the process owns is held, because a forked child inherits only holds. */
struct hold *hold_object(struct connection *connection, const void *object, bool owns)
{
	slub_heap *heap = connection->heap;
	slub_ref ref = connection->holds < MOST_HOLDS ? slub_ref_of(heap, (void *)object) : 0;

	if (!ref || !slub_hold(heap, ref))
		return NULL;

	struct hold *hold = hold_new(connection, 1);

	if (!hold) {
		slub_release(heap, ref);
		return NULL;
	}
	hold->ref = ref;
	hold->owner = owns ? process_generation : 0;
	return hold;
}

struct hold *hold_entry(struct handle *map, const struct slub_entry *entry)
{
	struct hold *hold = map->connection->holds < MOST_HOLDS
				    ? hold_new(map->connection, HOLDS_PER_ENTRY)
				    : NULL;

	if (hold) {
		hold->map = (struct handle *)Py_NewRef(&map->ob_base);
		hold->entry = *entry;
	}
	return hold;
}

static void hold_dealloc(struct hold *hold)
{
	struct connection *connection = hold->connection;

	if (hold->map) {
		slub_map_release(hold->map->map, &hold->entry);
		connection->holds -= HOLDS_PER_ENTRY;
		Py_DECREF(&hold->map->ob_base);
	} else {
		slub_release(connection->heap, hold->ref);
		connection->holds--;
		if (hold->owner == process_generation)
			slub_free_ref(connection->heap, hold->ref);
	}
	Py_DECREF(&connection->ob_base);
	object_delete(hold);
}

PyObject *block_new(struct hold *hold, const char *bytes, size_t length, bool is_read_only)
{
	AUTO_DECREF struct block *block = NEW(block);

	if (!block)
		return NULL;
	block->length = length;
	block->is_read_only = is_read_only;
	if (hold) {
		block->hold = (struct hold *)Py_NewRef(&hold->ob_base);
		block->bytes = (char *)bytes;
	} else if (posix_memalign((void **)&block->bytes, BUFFER_ALIGN, length ?: 1) == 0) {
		PyThreadState *thread = work_begin(length);

		memcpy(block->bytes, bytes, length);
		work_end(thread);
	} else {
		return PyErr_NoMemory();
	}
	return Py_NewRef(&block->ob_base);
}

/* Allocates the memory of slub.empty(), after the room for a splice's header (format.h). */
static PyObject *block_allocate(PyObject *Py_UNUSED(module), PyObject *arguments)
{
	struct connection *connection;
	Py_ssize_t length;

	if (!PyArg_ParseTuple(arguments, "O!n", connection_type, &connection, &length))
		return NULL;
	if (length < 0)
		return PyErr_Format(PyExc_ValueError, "negative dimensions are not allowed");

	char *root = connection_alloc(connection, NULL, BUFFER_ALIGN + (size_t)length, BUFFER_ALIGN,
				      SLUB_GROUP);

	if (!root)
		return NULL;

	AUTO_DECREF struct hold *hold = hold_object(connection, root, true);

	if (!hold) {
		slub_free(connection->heap, root);
		return Py_NewRef(Py_None);
	}

	PyObject *block = block_new(hold, root + BUFFER_ALIGN, (size_t)length, false);

	/* After a fork, the other process has a view too. */
	if (block)
		((struct block *)block)->spliceable_until = process_forks;
	return block;
}

static void block_dealloc(struct block *block)
{
	if (block->hold)
		Py_DECREF(&block->hold->ob_base);
	else
		free(block->bytes);
	object_delete(block);
}

static int block_export(struct block *block, Py_buffer *view, int flags)
{
	return PyBuffer_FillInfo(view, &block->ob_base, block->bytes, (Py_ssize_t)block->length,
				 block->is_read_only, flags);
}

static PyObject *block_spliceable_length(struct block *block, void *Py_UNUSED(closure))
{
	return PyLong_FromSize_t(block_is_spliceable(block) ? block->length : 0);
}

static PyObject *block_is_in_heap(struct block *block, void *Py_UNUSED(closure))
{
	return PyBool_FromLong(block->hold != NULL);
}

PyMethodDef block_functions[] = {
	{ "allocate", block_allocate, METH_VARARGS, NULL },
	{ 0 },
};

static PyType_Slot hold_slots[] = {
	{ Py_tp_dealloc, hold_dealloc },
	{ 0 },
};

static PyGetSetDef block_attributes[] = {
	{ "spliceable_length", (getter)block_spliceable_length, NULL, NULL, NULL },
	{ "is_in_heap", (getter)block_is_in_heap, NULL, NULL, NULL },
	{ 0 },
};

static PyType_Slot block_slots[] = {
	{ Py_tp_dealloc, block_dealloc },
	{ Py_tp_getset, block_attributes },
	{ Py_bf_getbuffer, block_export },
	{ 0 },
};

PyType_Spec hold_spec = { "slub._core.Hold", sizeof(struct hold), 0, OPAQUE_TYPE, hold_slots };
PyType_Spec block_spec = { "slub._core.Block", sizeof(struct block), 0, OPAQUE_TYPE, block_slots };

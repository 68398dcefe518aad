/* The type Connection, which is a handle of a heap, and the counts of this process's forks. */
#include "core.h"

#include <pthread.h>

#define CONNECT_FLAGS (SLUB_INTERRUPTIBLE | SLUB_INHERIT_HOLDS)

PyTypeObject *connection_type;
uint64_t process_generation = 1;
uint64_t process_forks = 1;

static void fork_count(void)
{
	process_forks++;
}

static void generation_count(void)
{
	process_generation++;
}

int process_watch_forks(void)
{
	if (pthread_atfork(fork_count, NULL, generation_count) == 0)
		return 0;
	PyErr_NoMemory();
	return -1;
}

static void *heap_alloc(slub_heap *heap, void *root, size_t size, size_t align, unsigned flags)
{
	if (root)
		return slub_alloc_in(heap, root, size, align, flags);
	return align ? slub_alloc_aligned(heap, size, align, flags) : slub_alloc(heap, size, flags);
}

void *connection_alloc(struct connection *connection, void *root, size_t size, size_t align,
		       unsigned flags)
{
	void *object = size < LONG_WORK_BYTES ? heap_alloc(connection->heap, root, size, align,
							   flags | SLUB_NOWAIT)
					      : NULL;

	if (object)
		return object;

	PyThreadState *thread = PyEval_SaveThread();

	object = heap_alloc(connection->heap, root, size, align, flags);
	PyEval_RestoreThread(thread);
	return object ?: raise_error(-errno);
}

/* Takes the result of a call that connects. Taking the GIL back has kept its errno. */
static PyObject *connection_wrap(slub_heap *heap)
{
	if (!heap)
		return raise_error(-errno);

	struct connection *connection = NEW(connection);

	if (connection)
		connection->heap = heap;
	else
		slub_disconnect(heap);
	return (PyObject *)connection;
}

static PyObject *connection_open(PyObject *Py_UNUSED(module), PyObject *path)
{
	const char *bytes = Py_IsNone(path) ? NULL : PyBytes_AsString(path);

	if (PyErr_Occurred())
		return NULL;

	PyThreadState *thread = PyEval_SaveThread();
	slub_heap *heap = slub_connect(bytes, CONNECT_FLAGS);

	PyEval_RestoreThread(thread);
	return connection_wrap(heap);
}

static PyObject *connection_start(PyObject *Py_UNUSED(module), PyObject *const *arguments,
				  Py_ssize_t count)
{
	const char **options = PyMem_Calloc((size_t)count + 1, sizeof(*options));
	PyObject *connection = NULL;

	if (!options)
		return PyErr_NoMemory();
	for (Py_ssize_t at = 0; at < count; at++)
		if (!PyArg_Parse(arguments[at], "y", &options[at]))
			goto out;

	PyThreadState *thread = PyEval_SaveThread();
	slub_heap *heap = slub_start(options, CONNECT_FLAGS);

	PyEval_RestoreThread(thread);
	connection = connection_wrap(heap);
out:
	PyMem_Free(options);
	return connection;
}

static void connection_dealloc(struct connection *connection)
{
	PyThreadState *thread = PyEval_SaveThread();

	slub_disconnect(connection->heap);
	PyEval_RestoreThread(thread);
	object_delete(connection);
}

static PyObject *connection_socket_path(struct connection *connection, PyObject *Py_UNUSED(unused))
{
	return PyUnicode_DecodeFSDefault(slub_socket_path(connection->heap));
}

static PyObject *connection_set_name(struct connection *connection, PyObject *argument)
{
	const char *name;

	if (!PyArg_Parse(argument, "s", &name))
		return NULL;

	PyThreadState *thread = PyEval_SaveThread();
	int error = slub_set_name(connection->heap, name);

	PyEval_RestoreThread(thread);
	return error ? raise_error(error) : Py_NewRef(Py_None);
}

static PyObject *connection_report(struct connection *connection, PyObject *argument)
{
	const char *name;

	if (!PyArg_Parse(argument, "s", &name))
		return NULL;

	PyThreadState *thread = PyEval_SaveThread();
	char *text = slub_report(connection->heap, name);

	PyEval_RestoreThread(thread);
	if (!text)
		return raise_error(-errno);

	PyObject *report = PyUnicode_DecodeUTF8(text, (Py_ssize_t)strlen(text), "backslashreplace");

	free(text);
	return report;
}

PyMethodDef connection_functions[] = {
	{ "connect", connection_open, METH_O, NULL },
	{ "start", METHOD(connection_start), METH_FASTCALL, NULL },
	{ 0 },
};

static PyMethodDef connection_methods[] = {
	{ "socket_path", METHOD(connection_socket_path), METH_NOARGS, NULL },
	{ "set_name", METHOD(connection_set_name), METH_O, NULL },
	{ "report", METHOD(connection_report), METH_O, NULL },
	{ 0 },
};

static PyType_Slot connection_slots[] = {
	{ Py_tp_dealloc, connection_dealloc },
	{ Py_tp_methods, connection_methods },
	{ 0 },
};

PyType_Spec connection_spec = { "slub._core.Connection", sizeof(struct connection), 0, OPAQUE_TYPE,
				connection_slots };

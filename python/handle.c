/* The type Handle, which keeps a channel or a map open, and the closing of what refers to one. */
#include "core.h"

PyTypeObject *handle_type;

void *endpoint_new(PyTypeObject *type, struct connection *connection)
{
	AUTO_DECREF struct endpoint *endpoint = (struct endpoint *)PyType_GenericAlloc(type, 0);

	if (!endpoint)
		return NULL;
	endpoint->handle = NEW(handle);
	if (!endpoint->handle)
		return NULL;
	endpoint->handle->connection = (struct connection *)Py_NewRef(&connection->ob_base);
	return Py_NewRef(&endpoint->ob_base);
}

struct handle *endpoint_use(struct endpoint *endpoint)
{
	if (!endpoint->handle)
		PyErr_SetString(PyExc_ValueError, "the queue or map is closed");
	return (struct handle *)Py_XNewRef((PyObject *)endpoint->handle);
}

PyObject *endpoint_close(struct endpoint *endpoint, PyObject *Py_UNUSED(unused))
{
	PyObject *handle = (PyObject *)endpoint->handle;

	endpoint->handle = NULL;
	Py_XDECREF(handle);
	return Py_NewRef(Py_None);
}

PyObject *endpoint_pin(struct endpoint *endpoint, PyObject *Py_UNUSED(unused))
{
	return (PyObject *)endpoint_use(endpoint);
}

static void handle_dealloc(struct handle *handle)
{
	PyThreadState *thread = PyEval_SaveThread();

	slub_channel_close(handle->channel);
	slub_map_close(handle->map);
	PyEval_RestoreThread(thread);
	Py_DECREF(&handle->connection->ob_base);
	object_delete(handle);
}

static PyType_Slot handle_slots[] = {
	{ Py_tp_dealloc, handle_dealloc },
	{ 0 },
};

PyType_Spec handle_spec = { "slub._core.Handle", sizeof(struct handle), 0, OPAQUE_TYPE,
			    handle_slots };

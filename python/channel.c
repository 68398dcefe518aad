/* The type Channel: sending and receiving values, and waiting in a way that suits Python. */
#include "channel.h"

#include "message.h"
#include "parcel.h"

#include <math.h>
#include <structmember.h>
#include <time.h>

/* A wait looks this often for what does not wake it: a close() in another thread, and a signal that
 * came just before the sleep, or to another thread. */
#define SLICE_MS 100

struct channel {
	struct endpoint endpoint;
	PyObject *returned; /* a list of the Messages whose get() was interrupted */
	bool is_acked;
};

struct wait {
	double timeout;	 /* in seconds */
	double deadline; /* 0 until the first attempt has failed */
	int slice_ms;	 /* for the next attempt; the first has 0, and keeps the GIL */
};

PyTypeObject *channel_type;

static PyObject *queue_empty, *queue_full;

int channel_import(void)
{
	AUTO_DECREF PyObject *queue = PyImport_ImportModule("queue");

	queue_empty = queue ? PyObject_GetAttrString(queue, "Empty") : NULL;
	queue_full = queue_empty ? PyObject_GetAttrString(queue, "Full") : NULL;
	return queue_full ? 0 : -1;
}

static int wait_init(struct wait *wait, PyObject *timeout)
{
	double seconds = Py_IsNone(timeout) ? INFINITY : PyFloat_AsDouble(timeout);

	*wait = (struct wait){ .timeout = seconds };
	if (isnan(seconds)) {
		PyErr_SetString(PyExc_ValueError, "the timeout is not a number");
		return -1;
	}
	return seconds < 0 && PyErr_Occurred() ? -1 : 0;
}

static PyThreadState *attempt_begin(const struct wait *wait)
{
	return wait->slice_ms ? PyEval_SaveThread() : NULL;
}

/* Follows an attempt that failed with `error`. Returns 0 to try again. Otherwise it raises, and
 * that is `expiry` if the time is up. */
static int wait_continue(struct wait *wait, const struct channel *channel, int error,
			 PyObject *expiry)
{
	struct timespec clock;

	if (error != -EAGAIN && error != -ETIMEDOUT && error != -EINTR) {
		raise_error(error);
		return -1;
	}
	if (PyErr_CheckSignals() < 0)
		return -1;
	if (!channel->endpoint.handle) {
		PyErr_SetString(PyExc_ValueError, "the queue was closed during the wait");
		return -1;
	}
	clock_gettime(CLOCK_MONOTONIC, &clock);

	double now = (double)clock.tv_sec + (double)clock.tv_nsec * 1e-9;

	if (!wait->slice_ms)
		wait->deadline = now + wait->timeout;

	double left_ms = (wait->deadline - now) * 1e3;

	if (left_ms <= 0) {
		PyErr_SetNone(expiry);
		return -1;
	}
	wait->slice_ms = left_ms < SLICE_MS ? (int)left_ms + 1 : SLICE_MS;
	return 0;
}

static PyObject *parcel_send(struct parcel *parcel, struct channel *channel, slub_channel *to,
			     struct wait *wait)
{
	int error;

	if (parcel_store(parcel) < 0)
		return NULL;
	do {
		PyThreadState *thread = attempt_begin(wait);

		error = slub_send(to, parcel->object, parcel->object_length, wait->slice_ms);
		work_end(thread);
	} while (error && wait_continue(wait, channel, error, queue_full) == 0);
	if (error)
		return NULL;
	parcel_part(parcel);
	return Py_NewRef(Py_None);
}

static int label_parse(struct label *label, PyObject *tuple)
{
	unsigned long long inbox = 0, serial = 0, attempt_limit = 0;

	if (!Py_IsNone(tuple) && !PyArg_ParseTuple(tuple, "KKK", &inbox, &serial, &attempt_limit))
		return -1;
	*label = (struct label){ inbox, serial, attempt_limit };
	return 0;
}

static PyObject *channel_send(struct channel *channel, PyObject *const *arguments, Py_ssize_t count)
{
	struct label label;
	struct wait wait;

	if (!arguments_check(count, 3) || wait_init(&wait, arguments[1]) < 0 ||
	    label_parse(&label, arguments[2]) < 0)
		return NULL;

	AUTO_DECREF struct handle *handle = endpoint_use(&channel->endpoint);

	if (!handle)
		return NULL;

	AUTO_PARCEL struct parcel parcel;

	parcel_init(&parcel, handle->connection, label);
	if (parcel_pack(&parcel, arguments[0], true) < 0)
		return NULL;
	return parcel_send(&parcel, channel, handle->channel, &wait);
}

static PyObject *channel_resend(struct channel *channel, PyObject *arguments)
{
	struct message *message;
	PyObject *timeout;
	struct wait wait;

	if (!PyArg_ParseTuple(arguments, "O!O", message_type, &message, &timeout) ||
	    wait_init(&wait, timeout) < 0)
		return NULL;
	if (!message->stream || message->generation != process_generation)
		return Py_NewRef(Py_None);

	AUTO_DECREF struct handle *handle = endpoint_use(&channel->endpoint);

	if (!handle)
		return NULL;

	AUTO_PARCEL struct parcel parcel;

	parcel_init(&parcel, handle->connection, message->label);
	if (parcel_repack(&parcel, message->stream, message->buffers, message->is_pickle) < 0)
		return NULL;
	return parcel_send(&parcel, channel, handle->channel, &wait);
}

/* A caller that has gone, or whose inbox is full of repeated replies, misses this one. */
static PyObject *channel_reply(PyObject *Py_UNUSED(module), PyObject *const *arguments,
			       Py_ssize_t count)
{
	if (!arguments_check(count, 2) || !type_check(arguments[0], message_type))
		return NULL;

	struct message *request = (struct message *)arguments[0];
	AUTO_DECREF struct handle *handle =
		(struct handle *)Py_XNewRef((PyObject *)request->claimed_from);

	if (!handle)
		return PyErr_Format(PyExc_ValueError,
				    "the job has been acknowledged or given back");
	if (!request->label.inbox)
		return Py_NewRef(Py_None);

	AUTO_PARCEL struct parcel parcel;

	parcel_init(&parcel, handle->connection, (struct label){ .serial = request->label.serial });
	if (parcel_pack(&parcel, arguments[1], true) < 0 || parcel_store(&parcel) < 0)
		return NULL;

	int error = slub_send_to(handle->connection->heap, request->label.inbox, parcel.object,
				 parcel.object_length, 0);

	if (!error)
		parcel_part(&parcel);
	else if (error != -EPIPE && error != -EAGAIN)
		return raise_error(error);
	return Py_NewRef(Py_None);
}

/* Wraps an object that has been received, or claimed if `attempts` is not 0. A claimed one may go
 * to another worker yet, so its views are read-only. */
static struct message *message_accept(struct handle *handle, struct source *source,
				      unsigned attempts)
{
	AUTO_DECREF struct hold *hold =
		source_has_views(source) ? hold_object(handle->connection, source->bytes, !attempts)
					 : NULL;

	source->hold = hold;
	source->is_read_only = attempts;

	struct message *message = message_new(source);

	if (attempts && message) {
		message->claimed_from = (struct handle *)Py_NewRef(&handle->ob_base);
		message->claimed = source->bytes;
		message->attempts = attempts;
	} else if (attempts) {
		slub_nack(handle->channel, source->bytes);
	} else if (!hold) {
		slub_free(source->heap, (void *)source->bytes);
	}
	return message;
}

/* A forked child drops what its parent has yet to deliver. */
static struct message *returned_pop(struct channel *channel)
{
	while (PyList_Size(channel->returned)) {
		AUTO_DECREF PyObject *first = Py_NewRef(PyList_GetItem(channel->returned, 0));

		PyList_SetSlice(channel->returned, 0, 1, NULL);
		if (Py_IS_TYPE(first, message_type) &&
		    ((struct message *)first)->generation == process_generation)
			return (struct message *)Py_NewRef(first);
	}
	return NULL;
}

static struct message *channel_await(struct channel *channel, struct handle *handle,
				     struct wait *wait)
{
	struct source source = { .heap = handle->connection->heap };
	unsigned attempts = 0;

	do {
		struct message *returned = returned_pop(channel);

		if (returned)
			return returned;

		PyThreadState *thread = attempt_begin(wait);

		source.bytes = channel->is_acked ? slub_claim(handle->channel, &source.length,
							      &attempts, wait->slice_ms)
						 : slub_receive(handle->channel, &source.length,
								wait->slice_ms);
		work_end(thread);
		if (source.bytes)
			return message_accept(handle, &source, attempts);
	} while (wait_continue(wait, channel, -errno, queue_empty) == 0);
	return NULL;
}

/* The Message goes into the caller's list, because a signal handler that raises as the call returns
 * would make the interpreter drop a result. */
static PyObject *channel_take(struct channel *channel, PyObject *const *arguments, Py_ssize_t count)
{
	struct wait wait;

	if (!arguments_check(count, 2) || !type_check(arguments[0], &PyList_Type) ||
	    wait_init(&wait, arguments[1]) < 0)
		return NULL;

	AUTO_DECREF struct handle *handle = endpoint_use(&channel->endpoint);
	AUTO_DECREF struct message *message = handle ? channel_await(channel, handle, &wait) : NULL;

	if (!message || PyList_Append(arguments[0], &message->ob_base) < 0)
		return NULL;
	return Py_NewRef(Py_None);
}

static PyObject *channel_count(struct channel *channel, PyObject *Py_UNUSED(unused))
{
	AUTO_DECREF struct handle *handle = endpoint_use(&channel->endpoint);
	size_t capacity;

	if (!handle)
		return NULL;

	int count = slub_channel_count(handle->channel, &capacity);

	return count < 0 ? raise_error(count) : Py_BuildValue("in", count, (Py_ssize_t)capacity);
}

static PyObject *channel_id(struct channel *channel, PyObject *Py_UNUSED(unused))
{
	AUTO_DECREF struct handle *handle = endpoint_use(&channel->endpoint);

	return handle ? PyLong_FromUnsignedLongLong(slub_channel_id(handle->channel)) : NULL;
}

static PyObject *channel_fileno(struct channel *channel, PyObject *Py_UNUSED(unused))
{
	AUTO_DECREF struct handle *handle = endpoint_use(&channel->endpoint);

	if (!handle)
		return NULL;

	PyThreadState *thread = PyEval_SaveThread();
	int fd = slub_channel_fd(handle->channel);

	PyEval_RestoreThread(thread);
	return fd < 0 ? raise_error(fd) : PyLong_FromLong(fd);
}

static PyObject *channel_open(PyObject *Py_UNUSED(module), PyObject *arguments)
{
	struct connection *connection;
	const char *name;
	Py_ssize_t capacity;
	int is_acked, is_transient;

	if (!PyArg_ParseTuple(arguments, "O!znpp", connection_type, &connection, &name, &capacity,
			      &is_acked, &is_transient))
		return NULL;

	AUTO_DECREF struct channel *channel = endpoint_new(channel_type, connection);

	if (!channel)
		return NULL;
	channel->is_acked = is_acked;
	channel->returned = PyList_New(0);
	if (!channel->returned)
		return NULL;

	unsigned flags = (is_acked ? SLUB_ACKED : 0U) | (is_transient ? SLUB_TRANSIENT : 0U);
	PyThreadState *thread = PyEval_SaveThread();
	slub_channel *opened =
		capacity ? slub_channel_create(connection->heap, name, (size_t)capacity, flags)
			 : slub_channel_open(connection->heap, name, 0);

	PyEval_RestoreThread(thread);
	channel->endpoint.handle->channel = opened;
	return opened ? Py_NewRef(&channel->endpoint.ob_base) : raise_error(-errno);
}

/* Destroying closes a handle, so this opens one that no other thread can be using. */
static PyObject *channel_destroy(PyObject *Py_UNUSED(module), PyObject *arguments)
{
	struct connection *connection;
	const char *name;

	if (!PyArg_ParseTuple(arguments, "O!s", connection_type, &connection, &name))
		return NULL;

	PyThreadState *thread = PyEval_SaveThread();
	slub_channel *channel = slub_channel_open(connection->heap, name, 0);
	int error = channel ? slub_channel_destroy(channel) : -errno;

	if (error)
		slub_channel_close(channel);
	PyEval_RestoreThread(thread);
	return error && error != -ENOENT ? raise_error(error) : Py_NewRef(Py_None);
}

static void channel_dealloc(struct channel *channel)
{
	Py_XDECREF(channel->returned);
	Py_XDECREF((PyObject *)channel->endpoint.handle);
	object_delete(channel);
}

PyMethodDef channel_functions[] = {
	{ "open_channel", channel_open, METH_VARARGS, NULL },
	{ "destroy_channel", channel_destroy, METH_VARARGS, NULL },
	{ "reply", METHOD(channel_reply), METH_FASTCALL, NULL },
	{ 0 },
};

static PyMethodDef channel_methods[] = {
	{ "send", METHOD(channel_send), METH_FASTCALL, NULL },
	{ "resend", METHOD(channel_resend), METH_VARARGS, NULL },
	{ "take", METHOD(channel_take), METH_FASTCALL, NULL },
	{ "count", METHOD(channel_count), METH_NOARGS, NULL },
	{ "id", METHOD(channel_id), METH_NOARGS, NULL },
	{ "fileno", METHOD(channel_fileno), METH_NOARGS, NULL },
	{ "pin", METHOD(endpoint_pin), METH_NOARGS, NULL },
	{ "close", METHOD(endpoint_close), METH_NOARGS, NULL },
	{ 0 },
};

static PyMemberDef channel_fields[] = {
	{ "returned", T_OBJECT_EX, offsetof(struct channel, returned), READONLY, NULL },
	{ 0 },
};

static PyType_Slot channel_slots[] = {
	{ Py_tp_dealloc, channel_dealloc },
	{ Py_tp_methods, channel_methods },
	{ Py_tp_members, channel_fields },
	{ 0 },
};

PyType_Spec channel_spec = { "slub._core.Channel", sizeof(struct channel), 0, OPAQUE_TYPE,
			     channel_slots };

/* The type Table, which is an open map: its keys, and reading and writing its values.
 *
 * A str key is stored as UTF-8, as a C program would write it. Two bytes that UTF-8 never uses mark
 * the other keys. */
#include "table.h"

#include "message.h"
#include "parcel.h"

#define BYTES_MARK '\xff'
#define EMPTY_STRING "\xfe"

enum {
	LONGEST_KEY = 1024,
	/* A value up to this size is written on the stack, and shares one object with its key. */
	SMALL_VALUE = 4096,
};

struct key {
	size_t length; /* if this is above LONGEST_KEY, `bytes` is not set */
	char bytes[LONGEST_KEY];
};

PyTypeObject *table_type;

static int key_append(struct key *key, const char *bytes, Py_ssize_t length)
{
	if (key->length + (size_t)length <= LONGEST_KEY)
		memcpy(key->bytes + key->length, bytes, (size_t)length);
	key->length += (size_t)length;
	return 0;
}

static int key_encode(struct key *key, PyObject *object)
{
	Py_ssize_t length;

	key->length = 0;
	if (PyBytes_Check(object)) {
		key->bytes[key->length++] = BYTES_MARK;
		return key_append(key, PyBytes_AsString(object), PyBytes_Size(object));
	}
	if (!PyUnicode_Check(object)) {
		PyErr_Format(PyExc_TypeError, "a key is a str or bytes, not %R", Py_TYPE(object));
		return -1;
	}

	const char *text = PyUnicode_AsUTF8AndSize(object, &length);

	if (text)
		return length ? key_append(key, text, length) : key_append(key, EMPTY_STRING, 1);
	PyErr_Clear();

	AUTO_DECREF PyObject *bytes = PyUnicode_AsEncodedString(object, "utf-8", "surrogateescape");

	return bytes ? key_append(key, PyBytes_AsString(bytes), PyBytes_Size(bytes)) : -1;
}

static PyObject *key_decode(const struct slub_entry *entry)
{
	const char *bytes = entry->key;
	Py_ssize_t length = (Py_ssize_t)entry->key_length;

	if (length && bytes[0] == BYTES_MARK)
		return PyBytes_FromStringAndSize(bytes + 1, length - 1);
	if (length == 1 && bytes[0] == EMPTY_STRING[0])
		length = 0;
	return PyUnicode_DecodeUTF8(bytes, length, "surrogateescape");
}

/* Returns 1 with the entry held, 0 if the key is absent, or -1. */
static int entry_find(struct handle *handle, PyObject *object, struct slub_entry *entry)
{
	struct key key;

	if (!handle || key_encode(&key, object) < 0)
		return -1;

	int error = key.length > LONGEST_KEY
			    ? -ENOENT
			    : slub_map_get(handle->map, key.bytes, key.length, entry);

	if (!error || error == -ENOENT)
		return !error;
	raise_error(error);
	return -1;
}

/* Returns the entry's value. The entry is released now, or after the last view of it. */
static PyObject *entry_load(struct handle *handle, struct slub_entry *entry)
{
	struct source source = { handle->connection->heap, entry->value, entry->length, NULL,
				 true };
	AUTO_DECREF struct hold *hold =
		source_has_views(&source) ? hold_entry(handle, entry) : NULL;

	source.hold = hold;

	AUTO_DECREF struct message *message = message_new(&source);

	if (!hold)
		slub_map_release(handle->map, entry);
	return message ? message_load(message, NULL) : NULL;
}

static PyObject *table_get(struct endpoint *table, PyObject *const *arguments, Py_ssize_t count)
{
	if (!arguments_check(count, 2))
		return NULL;

	AUTO_DECREF struct handle *handle = endpoint_use(table);
	struct slub_entry entry;
	int found = entry_find(handle, arguments[0], &entry);

	if (found < 0)
		return NULL;
	return found ? entry_load(handle, &entry) : Py_NewRef(arguments[1]);
}

static PyObject *table_version(struct endpoint *table, PyObject *key)
{
	AUTO_DECREF struct handle *handle = endpoint_use(table);
	struct slub_entry entry;
	int found = entry_find(handle, key, &entry);
	uint64_t version = found > 0 ? entry.version : 0;

	if (found > 0)
		slub_map_release(handle->map, &entry);
	return found < 0 ? NULL : PyLong_FromUnsignedLongLong(version);
}

/* Each write allocates an entry, and so may wait for the daemon. */
static int parcel_enter(struct parcel *parcel, slub_map *map, const struct key *key,
			struct slub_write *how)
{
	_Alignas(struct format_header) char small[SMALL_VALUE];
	PyThreadState *thread = PyEval_SaveThread();
	int error;

	if (parcel->copy) {
		error = slub_map_put(map, key->bytes, key->length, parcel->copy, parcel->length,
				     how);
	} else {
		parcel_write(parcel, small);
		error = slub_map_set(map, key->bytes, key->length, small, parcel->length, how);
	}
	PyEval_RestoreThread(thread);
	if (!error)
		parcel_part(parcel);
	return error;
}

static PyObject *table_set(struct endpoint *table, PyObject *arguments)
{
	struct slub_write how = { 0 };
	PyObject *key_object, *value;
	unsigned long long ttl_ms;
	struct key key;

	if (!PyArg_ParseTuple(arguments, "OOKp", &key_object, &value, &ttl_ms, &how.if_absent) ||
	    key_encode(&key, key_object) < 0)
		return NULL;
	if (key.length > LONGEST_KEY)
		return PyErr_Format(PyExc_ValueError,
				    "a key has at most 1,023 bytes, or 1,024 as a str in UTF-8");
	how.ttl_ms = ttl_ms;

	AUTO_DECREF struct handle *handle = endpoint_use(table);

	if (!handle)
		return NULL;

	AUTO_PARCEL struct parcel parcel;

	parcel_init(&parcel, handle->connection, (struct label){ 0 });
	if (parcel_pack(&parcel, value, false) < 0)
		return NULL;
	/* Buffers need more alignment than slub_map_set() gives. */
	if ((parcel.length > SMALL_VALUE || parcel.piece_count > parcel.chunk_count) &&
	    parcel_store(&parcel) < 0)
		return NULL;

	int error = parcel_enter(&parcel, handle->map, &key, &how);

	return error && error != -EEXIST ? raise_error(error) : PyBool_FromLong(!error);
}

static PyObject *table_delete(struct endpoint *table, PyObject *arguments)
{
	unsigned long long version;
	PyObject *key_object;
	struct key key;

	if (!PyArg_ParseTuple(arguments, "OK", &key_object, &version) ||
	    key_encode(&key, key_object) < 0)
		return NULL;

	AUTO_DECREF struct handle *handle = endpoint_use(table);

	if (!handle)
		return NULL;

	int error = key.length > LONGEST_KEY
			    ? -ENOENT
			    : slub_map_delete(handle->map, key.bytes, key.length, version);

	if (error && error != -ENOENT && error != -ESTALE)
		return raise_error(error);
	return PyBool_FromLong(!error);
}

static PyObject *table_next(struct endpoint *table, PyObject *arguments)
{
	unsigned long long first, second;
	struct slub_entry entry;

	if (!PyArg_ParseTuple(arguments, "(KK)", &first, &second))
		return NULL;

	AUTO_DECREF struct handle *handle = endpoint_use(table);

	if (!handle)
		return NULL;

	uint64_t cursor[2] = { first, second };
	int error = slub_map_next(handle->map, cursor, &entry);

	if (error)
		return error == -ENOENT ? Py_NewRef(Py_None) : raise_error(error);

	PyObject *key = key_decode(&entry);

	slub_map_release(handle->map, &entry);
	return Py_BuildValue("N(KK)", key, (unsigned long long)cursor[0],
			     (unsigned long long)cursor[1]);
}

static PyObject *table_count(struct endpoint *table, PyObject *Py_UNUSED(unused))
{
	AUTO_DECREF struct handle *handle = endpoint_use(table);

	if (!handle)
		return NULL;

	int count = slub_map_count(handle->map);

	return count < 0 ? raise_error(count) : PyLong_FromLong(count);
}

static PyObject *table_open(PyObject *Py_UNUSED(module), PyObject *arguments)
{
	struct connection *connection;
	Py_ssize_t capacity, max_bytes;
	const char *name;
	int evicts;

	if (!PyArg_ParseTuple(arguments, "O!snnp", connection_type, &connection, &name, &capacity,
			      &max_bytes, &evicts))
		return NULL;

	AUTO_DECREF struct endpoint *table = endpoint_new(table_type, connection);

	if (!table)
		return NULL;

	PyThreadState *thread = PyEval_SaveThread();
	slub_map *map = slub_map_open(connection->heap, name, (size_t)capacity, (size_t)max_bytes,
				      evicts ? SLUB_EVICT : 0);

	PyEval_RestoreThread(thread);
	table->handle->map = map;
	return map ? Py_NewRef(&table->ob_base) : raise_error(-errno);
}

/* Destroying closes a handle, so this opens one that no other thread can be using. */
static PyObject *table_destroy(PyObject *Py_UNUSED(module), PyObject *arguments)
{
	struct connection *connection;
	const char *name;

	if (!PyArg_ParseTuple(arguments, "O!s", connection_type, &connection, &name))
		return NULL;

	PyThreadState *thread = PyEval_SaveThread();
	slub_map *map = slub_map_open(connection->heap, name, 0, 0, 0);
	int error = map ? slub_map_destroy(map) : -errno;

	if (error)
		slub_map_close(map);
	PyEval_RestoreThread(thread);
	return error && error != -ENOENT ? raise_error(error) : Py_NewRef(Py_None);
}

static void table_dealloc(struct endpoint *table)
{
	Py_XDECREF((PyObject *)table->handle);
	object_delete(table);
}

PyMethodDef table_functions[] = {
	{ "open_table", table_open, METH_VARARGS, NULL },
	{ "destroy_table", table_destroy, METH_VARARGS, NULL },
	{ 0 },
};

static PyMethodDef table_methods[] = {
	{ "get", METHOD(table_get), METH_FASTCALL, NULL },
	{ "version", METHOD(table_version), METH_O, NULL },
	{ "set", METHOD(table_set), METH_VARARGS, NULL },
	{ "delete", METHOD(table_delete), METH_VARARGS, NULL },
	{ "next", METHOD(table_next), METH_VARARGS, NULL },
	{ "count", METHOD(table_count), METH_NOARGS, NULL },
	{ "pin", METHOD(endpoint_pin), METH_NOARGS, NULL },
	{ "close", METHOD(endpoint_close), METH_NOARGS, NULL },
	{ 0 },
};

static PyType_Slot table_slots[] = {
	{ Py_tp_dealloc, table_dealloc },
	{ Py_tp_methods, table_methods },
	{ 0 },
};

PyType_Spec table_spec = { "slub._core.Table", sizeof(struct endpoint), 0, OPAQUE_TYPE,
			   table_slots };

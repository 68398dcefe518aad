/* What the files of the extension slub._core share. slub/_core.pyi describes what Python sees.
 *
 * Theory: lifetimes. Python's reference counts decide when anything of libslub's ends.
 * Invariant: A Block refers to its Hold, a Hold and a Handle to their Connection, and every call
 *            that releases the GIL or runs Python code to the Handle that it uses. None of these
 *            has a method that ends it. So close() only drops a reference, whichever thread or
 *            finalizer calls it, and no pointer outlives what it points into.
 * Forks:     Every connection has SLUB_INHERIT_HOLDS, so a child may release each Hold that it
 *            inherits. It owns and claims nothing of its parent's: whatever records such a right
 *            also records `process_generation`, which differs in the child.
 * Threads:   The GIL guards every field. */
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <errno.h>
#include <slub.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#define METHOD(function) ((PyCFunction)(void (*)(void))(function))
#define OPAQUE_TYPE (Py_TPFLAGS_IMMUTABLETYPE | Py_TPFLAGS_DISALLOW_INSTANTIATION)
#define AUTO_DECREF __attribute__((cleanup(object_decrefp)))
#define NEW(name) ((struct name *)PyType_GenericAlloc(name##_type, 0))

enum {
	/* Work on fewer bytes keeps the GIL, since getting it back can take 5 ms. */
	LONG_WORK_BYTES = 256 << 10,
	BUFFER_ALIGN = 64,
};

static inline void object_decrefp(void *variable)
{
	Py_XDECREF(*(PyObject **)variable);
}

/* Ends the tp_dealloc of each type. */
static inline void object_delete(void *object)
{
	PyObject *type = (PyObject *)Py_TYPE((PyObject *)object);

	PyObject_Free(object);
	Py_DECREF(type);
}

static inline PyThreadState *work_begin(size_t bytes)
{
	return bytes < LONG_WORK_BYTES ? NULL : PyEval_SaveThread();
}

static inline void work_end(PyThreadState *thread)
{
	if (thread)
		PyEval_RestoreThread(thread);
}

/* --- error.c --- */

/* Raises Python's usual exception for a negative errno, with the library's sentence. */
void *raise_error(int error);

/* These return false after raising TypeError. */
bool arguments_check(Py_ssize_t count, Py_ssize_t wanted);
bool type_check(PyObject *object, PyTypeObject *type);

/* --- connection.c --- */

struct connection {
	PyObject ob_base;
	slub_heap *heap;
	size_t holds; /* those of its Hold objects */
};

extern PyTypeObject *connection_type;
extern PyType_Spec connection_spec;
extern PyMethodDef connection_functions[];

extern uint64_t process_generation; /* rises in a forked child */
extern uint64_t process_forks;	    /* rises on both sides of a fork */

int process_watch_forks(void);

/* As slub_alloc_aligned(), or slub_alloc_in() if there is a root. It waits without the GIL. */
void *connection_alloc(struct connection *connection, void *root, size_t size, size_t align,
		       unsigned flags);

/* --- handle.c --- */

/* An open channel or map. */
struct handle {
	PyObject ob_base;
	struct connection *connection;
	slub_channel *channel;
	slub_map *map;
};

/* What Channel and Table begin with. */
struct endpoint {
	PyObject ob_base;
	struct handle *handle; /* NULL once it is closed */
};

extern PyTypeObject *handle_type;
extern PyType_Spec handle_spec;

/* Makes an endpoint of `type`, whose handle the caller fills in. */
void *endpoint_new(PyTypeObject *type, struct connection *connection);

/* Returns a new reference, or raises ValueError. */
struct handle *endpoint_use(struct endpoint *endpoint);

PyObject *endpoint_close(struct endpoint *endpoint, PyObject *unused);
PyObject *endpoint_pin(struct endpoint *endpoint, PyObject *unused);

/* --- block.c --- */

/* Keeps one object, or one entry of a map, from reuse. */
struct hold {
	PyObject ob_base;
	struct connection *connection;
	slub_ref ref;
	uint64_t owner;	    /* the generation of the process that frees the object, or 0 */
	struct handle *map; /* set for an entry */
	struct slub_entry entry;
};

/* Bytes that Python sees through the buffer protocol. */
struct block {
	PyObject ob_base;
	struct hold *hold; /* NULL if the bytes are a private copy */
	char *bytes;
	size_t length;
	uint64_t spliceable_until; /* the count of forks at which it was allocated, or 0 */
	bool is_read_only;
};

extern PyTypeObject *hold_type, *block_type;
extern PyType_Spec hold_spec, block_spec;
extern PyMethodDef block_functions[];

/* A Hold takes over the release of the entry, or the free of an object that the caller `owns`.
 * Beyond the limit on holds these return NULL, and raise nothing. */
struct hold *hold_object(struct connection *connection, const void *object, bool owns);
struct hold *hold_entry(struct handle *map, const struct slub_entry *entry);

/* A view of the bytes, or without a hold a copy of them. */
PyObject *block_new(struct hold *hold, const char *bytes, size_t length, bool is_read_only);

static inline bool block_is_spliceable(const struct block *block)
{
	return block->spliceable_until == process_forks && !block->is_read_only;
}

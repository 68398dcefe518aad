/* A parcel is a value on its way into the heap. */
#pragma once

#include "format.h"

struct parcel {
	struct connection *connection;
	struct label label;
	char kind; /* an enum format_kind, or 0 for bytes that need no header */
	size_t length;

	/* The stream's chunks come first, and then the buffers. */
	Py_buffer *pieces;
	size_t piece_count, chunk_count;
	Py_buffer few_pieces[4];

	/* These are set if an array is spliced. */
	PyObject *spliced_array;
	Py_buffer *spliced_piece;

	/* parcel_store() sets these. */
	void *copy;
	void *object; /* what to hand over: the copy, or the root of which that is a member */
	size_t object_length;
};

extern PyMethodDef parcel_functions[];

/* Every parcel ends with parcel_deinit(), even after a failure. That frees the copy and undoes a
 * splice, unless parcel_part() has said that the object was handed over. */
void parcel_init(struct parcel *parcel, struct connection *connection, struct label label);
void parcel_part(struct parcel *parcel);
void parcel_deinit(struct parcel *parcel);

#define AUTO_PARCEL __attribute__((cleanup(parcel_deinit)))

/* These fill a parcel, from a value or from a stream and its list of buffers, which may be NULL. */
int parcel_pack(struct parcel *parcel, PyObject *value, bool may_splice);
int parcel_repack(struct parcel *parcel, PyObject *stream, PyObject *buffers, bool is_pickle);

/* Writes `parcel->length` bytes, and needs no GIL. */
void parcel_write(const struct parcel *parcel, char *to);

/* Writes the parcel to a new object. */
int parcel_store(struct parcel *parcel);

/* A Message is a value that has been read from the heap, but not yet unpickled. */
#pragma once

#include "format.h"

struct message {
	PyObject ob_base;
	PyObject *stream;  /* bytes or a Block; NULL if the message is damaged */
	PyObject *buffers; /* a list of Blocks, or NULL */
	struct label label;
	uint64_t generation; /* of the process that read it */
	bool is_pickle;
	bool is_unreadable; /* loading it has raised an Exception */

	/* These are for a message of an acknowledged channel. */
	struct handle *claimed_from; /* NULL once the claim has ended */
	const void *claimed;
	unsigned attempts;
};

/* The bytes of an object or of a map's value. They stay valid while message_new() runs. */
struct source {
	slub_heap *heap;
	const char *bytes;
	size_t length;
	struct hold *hold; /* without one, the message gets copies instead of views */
	bool is_read_only;
};

extern PyTypeObject *message_type;
extern PyType_Spec message_spec;

int message_import(void);

/* Whether the message would have any view, and so is worth a hold. */
bool source_has_views(const struct source *source);

struct message *message_new(const struct source *source);
PyObject *message_load(struct message *message, PyObject *unused);

/* Builds the messages of slub.proto from which reports are written. A model owns the memory of its
 * messages, and frees it all at once.
 *
 * Builders need not check each step for lack of memory. A step that fails is left out and sets
 * `starved`, and the messages of a starved model must not be written. */
#pragma once

#include "proto/frame.h"
#include "proto/slub.pb-c.h"

#include <stdbool.h>

/* All zeros is an empty model. */
struct model {
	struct model_chunk *chunks;
	size_t used; /* bytes of the newest chunk */
	bool starved;
};

void model_deinit(struct model *model);

#define AUTO_MODEL __attribute__((cleanup(model_deinit)))

/* Returns a copy of `size` bytes, or zeros if `bytes` is NULL. Returns NULL without memory. */
void *model_copy(struct model *model, const void *bytes, size_t size);

/* Returns an escaped copy of a string of at most `size` bytes, which is safe for a terminal. */
char *model_text(struct model *model, const char *text, size_t size);
#define model_name(model, array) model_text(model, array, sizeof(array) - 1)

/* Makes a message in the model, as in MESSAGE(model, Site, site, .site = 7), or yields NULL. */
#define MESSAGE(model, Type, type, ...)                                                        \
	((Slubd__##Type *)model_copy(model,                                                    \
				     LOCAL_MESSAGE(Slubd__##Type, slubd__##type, __VA_ARGS__), \
				     sizeof(Slubd__##Type)))

/* Appends `row` to an array that only this function has filled. Returns the array, which may have
 * moved. */
void *model_append(struct model *model, void *rows, size_t *count, void *row);

/* Appends `row` to a repeated field of `parent`. Either may be NULL, after a lack of memory. */
#define model_add(model, parent, field, row)                                                      \
	do {                                                                                      \
		__typeof__(*(parent)->field) row_ = (row);                                        \
		if (!(model)->starved)                                                            \
			(parent)->field =                                                         \
				model_append(model, (parent)->field, &(parent)->n_##field, row_); \
	} while (0)

/* Sorts a repeated field. `compare` gets pointers to the rows' pointers. */
#define model_sort(parent, field, compare)                                              \
	((parent)->n_##field                                                            \
		 ? qsort((parent)->field, (parent)->n_##field, sizeof(void *), compare) \
		 : (void)0)

/* Returns the value of an unsigned or boolean field. */
uint64_t message_number(const ProtobufCMessage *message, const char *name);

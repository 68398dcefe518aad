/* The keys of the configuration, which are also the daemon's options. A new one is a field of
 * struct config and a row of a table in config-key.c. */
#pragma once

#include "daemon/config/config.h"
#include "daemon/config/value.h"

enum {
	MAX_KEYS = 64, /* of one table */
};

struct key {
	const char *name;
	const char *placeholder; /* NULL if the option takes no value, and then stands for "yes" */
	value_reader *read;	 /* NULL for an action that takes no value */
	size_t offset, size;
	enum config_action action;
	bool only_option; /* not in the file, like every action */
	bool live;	  /* a reload can change it */
	bool of_heap;	  /* a stored heap keeps it, and refuses another value */
	const char *help;
};

struct key_table {
	const struct key *keys;
	size_t count;
};

/* What a [cache NAME] section says. */
struct cache_record {
	struct heap_cache_spec spec;
	uint64_t limit;
	uint64_t reserve;
};

extern const struct key_table daemon_keys; /* whose record is a struct config */
extern const struct key_table cache_keys;  /* a struct cache_record */

const struct key *key_find(const struct key_table *table, const char *name);
/* Says why the table's section cannot have `name`, and what was probably meant. */
int key_refuse(const struct key_table *table, const char *name, struct failure *failure);

int key_read(const struct key *key, const char *value, void *record, struct failure *failure);
void key_copy(const struct key *key, struct config *to, const struct config *from);
bool key_differs(const struct key *key, const struct config *one, const struct config *other);
bool key_suits_file(const struct key *key);
/* Whether its field points to the text of the value. */
bool key_is_text(const struct key *key);

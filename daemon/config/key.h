/* The tables of the configuration's keys, which are also the daemon's options. To add a key, add a
 * field to struct config and a row to a table in config.c. */
#pragma once

#include "daemon/config/config.h"

enum {
	MAX_KEYS = 64, /* of one table */
};

enum value_type {
	VALUE_NONE,
	/* The field points to the text itself. */
	VALUE_PATH,
	VALUE_ADDRESS,
	VALUE_DEBUG_RULES,
	/* The field is a uint64_t. For a quota, a limit and a reserve, "none" is 0. */
	VALUE_SIZE,
	VALUE_OBJECT_SIZE,
	VALUE_ALIGN,
	VALUE_QUOTA,
	VALUE_COUNT,
	VALUE_LIMIT,
	VALUE_RESERVE,
	VALUE_SECONDS,	   /* in milliseconds */
	VALUE_PROBABILITY, /* in millionths */
	VALUE_SIZE_CLASSES,
	/* The field holds a cache's flags, and the value adds to them. */
	VALUE_HWCACHE_ALIGN,
	VALUE_MERGE,
	VALUE_DMA,
	VALUE_DEBUG_LETTERS,
	/* Each of these has a field of its own type. */
	VALUE_SWITCH,	      /* bool */
	VALUE_NEGATED_SWITCH, /* bool, true for "off" */
	VALUE_HUGEPAGES,      /* enum hugepages */
	VALUE_GROUP,	      /* gid_t */
	VALUE_ACCOUNT,	      /* uid_t */
};

struct key {
	const char *name;
	const char *placeholder; /* NULL if the option takes no value, and then means "yes" */
	enum value_type type;	 /* VALUE_NONE for an action that takes no value */
	size_t offset, size;	 /* of the field in the table's record */
	enum config_action action;
	bool only_option; /* The file may not set it. */
	bool live;	  /* A reload can change it. */
	bool of_heap;	  /* A stored heap keeps it, and refuses another value. */
	const char *help;
};

/* Each table ends with a row that has no name. */
extern const struct key daemon_keys[]; /* Its record is a struct config. */
extern const struct key cache_keys[];  /* Its record is a struct config_cache. */

const struct key *key_find(const struct key *table, const char *name);
/* Returns -EINVAL, and says where the key `name` belongs or which key was probably meant. */
int key_refuse(const struct key *table, const char *name, struct failure *failure);

/* Stores the value in the key's field of `record`, or says what the key takes. */
int key_read(const struct key *key, const char *value, void *record, struct failure *failure);
void key_copy(const struct key *key, struct config *to, const struct config *from);
bool key_suits_file(const struct key *key);

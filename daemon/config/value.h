/* Reads each type of value that a key can take. It knows no key by name. */
#pragma once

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

/* Stores the value in `field` and returns NULL, or returns a description of what it expected. */
const char *value_read(enum value_type type, const char *text, void *field);

/* The kinds of value that a key can take. Knows no key by name. */
#pragma once

/* A reader stores the value in `field` and returns NULL, or returns what it expected. */
typedef const char *value_reader(const char *text, void *field);

/* These store `text` itself. */
value_reader value_read_path, value_read_address, value_read_debug_rules;

/* These store a uint64_t. For a quota, a limit and a reserve, "none" is 0. */
value_reader value_read_size, value_read_count, value_read_seconds_as_ms, value_read_size_classes;
value_reader value_read_object_size, value_read_align, value_read_quota, value_read_limit;
value_reader value_read_reserve;
value_reader value_read_probability; /* in millionths */

value_reader value_read_switch;	   /* bool */
value_reader value_read_opposite;  /* bool, true for "no" */
value_reader value_read_hugepages; /* enum hugepages */
value_reader value_read_group;	   /* gid_t */
value_reader value_read_account;   /* uid_t */

/* These add to a cache's flags. */
value_reader value_read_hwcache_align, value_read_merge, value_read_dma, value_read_debug_letters;

/* Owns struct config and the tables of its keys, from which a reload's comparison and the help are
 * made. */
#include "daemon/config/key.h"

#include <assert.h>
#include <ctype.h>
#include <errno.h>
#include <stddef.h>
#include <string.h>
#include <strings.h>

enum {
	MAX_KEY_SIZE = 32,
};

#define FIELD(record, value_type, field)                         \
	.type = (value_type), .offset = offsetof(record, field), \
	.size = sizeof(((record *)0)->field)
#define TAKES(text, value_type, field) \
	.placeholder = (text), FIELD(struct config, value_type, field)

const struct key daemon_keys[] = {
	{ "config", TAKES("FILE", VALUE_PATH, file), .only_option = true,
	  .help = "read settings and caches there; options win" },
	{ "socket", TAKES("PATH", VALUE_PATH, socket),
	  .help = "the control socket ($SLUB_SOCKET, else this user's own)" },
	{ "group", TAKES("NAME", VALUE_GROUP, group),
	  .help = "also admit the members of this group" },
	{ "size", TAKES("SIZE", VALUE_SIZE, heap.size), .live = true,
	  .help = "bytes for objects, over all nodes (4G, or 3/4 of memory)" },
	{ "max-size", TAKES("SIZE", VALUE_SIZE, heap.max_size), .of_heap = true,
	  .help = "how far slubctl resize can go (four times the size)" },
	{ "backing-dir", TAKES("DIR", VALUE_PATH, heap.backing_dir),
	  .help = "keep the heap in files there, to outlive the daemon" },
	{ "hugepages", TAKES("MODE", VALUE_HUGEPAGES, heap.hugepages),
	  .help = "auto, require, transparent or off (auto)" },
	{ "hugepage-size", TAKES("SIZE", VALUE_SIZE, heap.hugepage_size),
	  .help = "of a new heap's hugetlb pages: 2M or 1G (2M)" },
	{ "size-classes", TAKES("KIND", VALUE_SIZE_CLASSES, heap.size_classes), .of_heap = true,
	  .help = "fine, kernel or packed (fine)" },
	{ "merge", FIELD(struct config, VALUE_SWITCH, heap.merge),
	  .help = "let all new caches that are alike share slabs" },
	{ "colour", TAKES("on|off", VALUE_NEGATED_SWITCH, heap.no_colour),
	  .help = "start successive slabs at different cache lines (on)" },
	{ "min-objects", TAKES("N", VALUE_COUNT, heap.min_objects), .of_heap = true,
	  .help = "objects that a slab should hold (32)" },
	{ "min-order", TAKES("N", VALUE_COUNT, heap.min_order), .of_heap = true,
	  .help = "a slab has at least 2^N pages of 4 KiB (3)" },
	{ "max-order", TAKES("N", VALUE_COUNT, heap.max_order), .of_heap = true,
	  .help = "and at most 2^N, if an object fits (6)" },
	{ "min-partial", TAKES("N", VALUE_COUNT, heap.min_partial),
	  .help = "empty slabs that a cache keeps on a node (by slab size)" },
	{ "cpu-partial", TAKES("N", VALUE_COUNT, heap.cpu_partial),
	  .help = "objects of a cache that a CPU may hold (by object size)" },
	{ "release-delay", TAKES("SECONDS", VALUE_SECONDS, heap.release_delay_ms),
	  .help = "before idle memory goes back to the kernel (10)" },
	{ "quarantine", TAKES("SECONDS", VALUE_SECONDS, heap.quarantine_ms),
	  .help = "before a dead client's objects are reused (1)" },
	{ "dma-quarantine", TAKES("SECONDS", VALUE_SECONDS, heap.dma_quarantine_ms),
	  .help = "before a dead client's DMA objects are reused (30)" },
	{ "quota", TAKES("[ACCOUNT=]SIZE", VALUE_QUOTA, quotas.usual), .live = true,
	  .help = "what one client may own; may be repeated (none)" },
	{ "listen", TAKES("HOST:PORT", VALUE_ADDRESS, network.listen),
	  .help = "serve slubctl --host there" },
	{ "http", TAKES("HOST:PORT", VALUE_ADDRESS, network.http),
	  .help = "serve the reports, /metrics and a live page there" },
	{ "tls-cert", TAKES("FILE", VALUE_PATH, network.tls_cert), .live = true,
	  .help = "the daemon's certificate, for both addresses" },
	{ "tls-key", TAKES("FILE", VALUE_PATH, network.tls_key), .live = true,
	  .help = "its private key" },
	{ "tls-ca", TAKES("FILE", VALUE_PATH, network.tls_ca), .live = true,
	  .help = "admit the peers whose certificates this one signed" },
	{ "tls-crl", TAKES("FILE", VALUE_PATH, network.tls_crl), .live = true,
	  .help = "but for those that these lists revoke" },
	{ "allow-plain", FIELD(struct config, VALUE_SWITCH, network.allow_plain),
	  .help = "without TLS, allow an address other than loopback" },
	{ "debug", TAKES("RULES", VALUE_DEBUG_RULES, heap.debug.rules),
	  .help = "LETTERS[,CACHE...] of FZPUTA; may be repeated" },
	{ "zero-on-free", FIELD(struct config, VALUE_SWITCH, heap.debug.zero_on_free),
	  .help = "zero each object when it is freed" },
	{ "fail-probability", TAKES("PERCENT", VALUE_PROBABILITY, heap.debug.fail_probability),
	  .help = "of an allocation failing, in caches with the letter A" },
	{ "fail-interval", TAKES("N", VALUE_COUNT, heap.debug.fail_interval),
	  .help = "only every Nth of those allocations may fail" },
	{ "fail-count", TAKES("N", VALUE_COUNT, heap.debug.fail_count),
	  .help = "stop after N failures; 0 is never (0)" },
	{ "fail-seed", TAKES("N", VALUE_COUNT, heap.debug.fail_seed),
	  .help = "for the choice of the allocations that fail (0)" },
	{ "check-config", .action = ACTION_CHECK_CONFIG,
	  .help = "check the file of --config and the options, and exit" },
	{ "inspect", TAKES("DIR", VALUE_PATH, inspected), .action = ACTION_INSPECT,
	  .only_option = true, .help = "check and list the heap stored there, and exit" },
	{ "json", FIELD(struct config, VALUE_SWITCH, json), .only_option = true,
	  .help = "with --inspect, print one JSON object" },
	{ "destroy", .action = ACTION_DESTROY,
	  .help = "remove the heap in --backing-dir and exit" },
	{ "help", .action = ACTION_HELP, .help = "show this text and exit" },
	{ "version", .action = ACTION_VERSION, .help = "show the version and exit" },
	{ 0 },
};

const struct key cache_keys[] = {
	{ "size", FIELD(struct config_cache, VALUE_OBJECT_SIZE, spec.size) },
	{ "align", FIELD(struct config_cache, VALUE_ALIGN, spec.align) },
	{ "hwcache-align", FIELD(struct config_cache, VALUE_HWCACHE_ALIGN, spec.flags) },
	{ "debug", FIELD(struct config_cache, VALUE_DEBUG_LETTERS, spec.flags) },
	{ "limit", FIELD(struct config_cache, VALUE_LIMIT, limit) },
	{ "reserve", FIELD(struct config_cache, VALUE_RESERVE, reserve) },
	{ "merge", FIELD(struct config_cache, VALUE_MERGE, spec.flags) },
	{ "dma", FIELD(struct config_cache, VALUE_DMA, spec.flags) },
	{ 0 },
};

static_assert(ARRAY_SIZE(daemon_keys) <= MAX_KEYS && ARRAY_SIZE(cache_keys) <= MAX_KEYS,
	      "raise MAX_KEYS");

void key_copy(const struct key *key, struct config *to, const struct config *from)
{
	memcpy((char *)to + key->offset, (const char *)from + key->offset, key->size);
}

static bool key_differs(const struct key *key, const struct config *one, const struct config *other)
{
	const void *field = (const char *)one + key->offset;
	const void *other_field = (const char *)other + key->offset;

	if (key->type != VALUE_PATH && key->type != VALUE_ADDRESS && key->type != VALUE_DEBUG_RULES)
		return memcmp(field, other_field, key->size) != 0;
	return strcmp(*(const char *const *)field ?: "", *(const char *const *)other_field ?: "");
}

bool key_suits_file(const struct key *key)
{
	return key->type != VALUE_NONE && !key->only_option;
}

/* Returns the Levenshtein distance, ignoring case. */
static size_t key_distance(const struct key *key, const char *typed)
{
	size_t length = strnlen(key->name, MAX_KEY_SIZE - 1);
	size_t row[MAX_KEY_SIZE];

	for (size_t at = 0; at < MAX_KEY_SIZE; at++)
		row[at] = at;
	for (; *typed; typed++) {
		size_t diagonal = row[0]++;

		for (size_t at = 1; at <= length; at++) {
			size_t replaced =
				diagonal + (tolower((unsigned char)*typed) != key->name[at - 1]);

			diagonal = row[at];
			row[at] = MIN(replaced, MIN(row[at], row[at - 1]) + 1);
		}
	}
	return row[length];
}

const struct key *key_find(const struct key *table, const char *name)
{
	for (const struct key *key = table; key->name; key++)
		if (strcasecmp(key->name, name) == 0)
			return key;
	return NULL;
}

int key_refuse(const struct key *table, const char *name, struct failure *failure)
{
	const struct key *of_daemon = key_find(daemon_keys, name);
	const char *nearest = "";
	size_t least = SIZE_MAX;

	if (of_daemon && !key_suits_file(of_daemon))
		return fail(failure, -EINVAL, "--%s is for the command line only", of_daemon->name);
	if (of_daemon || key_find(cache_keys, name))
		return fail(failure, -EINVAL, "the key '%s' belongs under %s", name,
			    of_daemon ? "[slubd]" : "[cache NAME]");
	for (const struct key *key = table; key->name; key++) {
		size_t length = strlen(key->name);
		/* If one name is a prefix of the other, that key is preferred to all others. */
		bool same_start = strncasecmp(key->name, name, MIN(length, strlen(name))) == 0;
		size_t distance = key_distance(key, name) + (same_start ? 0 : MAX_KEY_SIZE);

		if (key_suits_file(key) && distance < least) {
			least = distance;
			nearest = key->name;
		}
	}
	return fail(failure, -EINVAL, "unknown key '%s'; the nearest valid key is '%s'", name,
		    nearest);
}

void config_init(struct config *config)
{
	*config = (struct config){ .action = ACTION_SERVE, .group = GROUP_NONE };
	heap_settings_init(&config->heap);
}

void config_deinit(struct config *config)
{
	free(config->text);
	free(config->debug_rules);
	free(config->caches);
	free(config->quotas.accounts);
	config_init(config);
}

bool config_has_relative_path(const struct config *config)
{
	for (const struct key *key = daemon_keys; key->name; key++) {
		const void *field = (const char *)config + key->offset;
		const char *path = key->type == VALUE_PATH ? *(const char *const *)field : NULL;

		if (path && *path != '/')
			return true;
	}
	return false;
}

static struct line keys_changed(const struct config *running, const struct config *fresh,
				bool of_heap)
{
	struct line names = { "" };

	for (const struct key *key = daemon_keys; key->name; key++) {
		if (key_suits_file(key) && !key->live && key->of_heap == of_heap &&
		    key_differs(key, running, fresh))
			line_add_item(&names, key->name);
	}
	return names;
}

struct line config_needs_new_heap(const struct config *running, const struct config *fresh)
{
	return keys_changed(running, fresh, true);
}

struct line config_needs_restart(const struct config *running, const struct config *fresh)
{
	struct line names = keys_changed(running, fresh, false);

	if (running->heap.debug.has_probability != fresh->heap.debug.has_probability &&
	    running->heap.debug.fail_probability == fresh->heap.debug.fail_probability)
		line_add_item(&names, "fail-probability");
	if (!running->network.tls_cert != !fresh->network.tls_cert)
		line_add_item(&names, "tls-cert");
	return names;
}

void config_print_help(FILE *out)
{
	fputs("Usage: slubd [OPTION]...\n"
	      "Serves one heap in shared memory to the processes that connect with libslub.\n"
	      "It stays in the foreground until SIGTERM or SIGINT. Defaults are in "
	      "parentheses.\n\n",
	      out);
	for (const struct key *key = daemon_keys; key->name; key++) {
		char usage[32];

		snprintf(usage, sizeof(usage), "%s %s", key->name, key->placeholder ?: "");
		fprintf(out, "  --%-24s %s\n", usage, key->help);
	}
	fputs("\nA SIZE is a number of bytes, or has a unit in powers of 1,024: 512M, 1.5G, "
	      "4GiB.\n",
	      out);
}

/* Owns the memory of a struct config, compares two of them for a reload, and prints the help. */
#include "daemon/config/config.h"

#include "daemon/config/key.h"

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

static struct line keys_changed(const struct config *running, const struct config *fresh,
				bool of_heap)
{
	struct line names = { "" };

	for (size_t at = 0; at < daemon_keys.count; at++) {
		const struct key *key = &daemon_keys.keys[at];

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
	for (size_t at = 0; at < daemon_keys.count; at++) {
		const struct key *key = &daemon_keys.keys[at];
		char usage[32];

		snprintf(usage, sizeof(usage), "%s %s", key->name, key->placeholder ?: "");
		fprintf(out, "  --%-24s %s\n", usage, key->help);
	}
	fputs("\nA SIZE is a number of bytes, or has a unit in powers of 1,024: 512M, 1.5G, "
	      "4GiB.\n",
	      out);
}

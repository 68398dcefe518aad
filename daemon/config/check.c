/* Checks that the settings fit each other, and finds the line of the file that is at fault. */
#include "base/size.h"
#include "daemon/config/file.h"
#include "daemon/config/parser.h"
#include "proto/socket-path.h"

#include <errno.h>

int config_check(const struct config *config, struct failure *failure)
{
	struct heap_settings heap = config->heap;
	struct network_settings addresses = { .listen = config->network.listen,
					      .http = config->network.http,
					      .allow_plain = true };
	struct sockaddr_un address;
	int error = config->socket ? socket_path_set(&address, config->socket, failure) : 0;

	error = error ?: network_settings_check(&addresses, failure);
	return error ?: heap_settings_complete(&heap, failure);
}

static int config_check_whole(const struct config *config, struct failure *failure)
{
	if (config->heap.is_private && config->socket)
		return fail(failure, -EINVAL,
			    "a private daemon chooses its own socket; drop --socket, and ask "
			    "slub_socket_path()");
	if (config->group != GROUP_NONE && !config->heap.is_private &&
	    !socket_path_chosen(config->socket))
		return fail(failure, -EINVAL,
			    "--group needs --socket: the default is in a private directory");
	return config_check(config, failure) ?: network_settings_check(&config->network, failure);
}

/* Returns the last line of the file without which the settings would fit each other, or 0. */
static unsigned parser_find_conflict(const struct parser *parser)
{
	struct config defaults;
	struct failure ignored;
	unsigned line = 0;

	config_init(&defaults);
	for (size_t at = 0; daemon_keys[at].name; at++) {
		struct config without = *parser->config;

		key_copy(&daemon_keys[at], &without, &defaults);
		if (!parser->is_option[at] && !config_check_whole(&without, &ignored))
			line = MAX(line, parser->lines[at]);
	}
	return line;
}

static int config_check_caches(const struct config *config, struct failure *failure)
{
	struct heap_settings heap = config->heap;
	/* A stored heap has a maximum of its own. */
	bool max_is_known = !heap.backing_dir || heap.max_size != SETTING_UNSET;
	int error = heap_settings_complete(&heap, failure);

	for (size_t at = 0; !error && at < config->cache_count; at++) {
		const struct heap_cache_spec *cache = &config->caches[at].spec;

		if (!cache->size)
			error = fail(failure, -EINVAL, "the cache %s needs a size",
				     cache->name.bytes);
		else if (max_is_known && cache->size > heap.max_size)
			error = fail(failure, -EINVAL,
				     "the cache %s has objects of %s, and the heap at most %s",
				     cache->name.bytes, size_format(cache->size).text,
				     size_format(heap.max_size).text);
		else if (max_is_known && config->caches[at].reserve > heap.max_size / cache->size)
			error = fail(
				failure, -EINVAL,
				"the reserve of the cache %s does not fit a heap of at most %s",
				cache->name.bytes, size_format(heap.max_size).text);
		config_file_blame(config->file, config->caches[at].line, error, failure);
	}
	return error;
}

int parser_check(const struct parser *parser, struct failure *failure)
{
	const struct config *config = parser->config;

	if (config->action == ACTION_INSPECT)
		return 0;
	if (config->json)
		return fail(failure, -EINVAL, "--json needs --inspect DIR");
	if (config->action == ACTION_DESTROY)
		return config->heap.backing_dir
			       ? 0
			       : fail(failure, -EINVAL, "--destroy needs --backing-dir");
	if (config->action == ACTION_CHECK_CONFIG && !config->file)
		return fail(failure, -EINVAL, "--check-config needs --config FILE");

	int error = config_check_whole(config, failure);

	return error ? config_file_blame(config->file, parser_find_conflict(parser), error, failure)
		     : config_check_caches(config, failure);
}

/* Reports as JSON: one object each, on one line. */
#include "daemon/escape.h"
#include "daemon/report/format.h"

#include <json.h>
#include <string.h>

/* An object or array being filled. A lack of memory is noted once for the whole document. */
struct container {
	struct json_object *json;
	bool *whole;
};

/* `key` is a literal, or NULL in an array. */
static struct container put(struct container parent, const char *key, struct json_object *value)
{
	int error = !value || !parent.json;

	if (!error)
		error = key ? json_object_object_add_ex(parent.json, key, value,
							JSON_C_OBJECT_KEY_IS_CONSTANT)
			    : json_object_array_add(parent.json, value);
	if (error) {
		json_object_put(value);
		*parent.whole = false;
	}
	return (struct container){ error ? NULL : value, parent.whole };
}

static struct container put_array(struct container parent, const char *key)
{
	return put(parent, key, json_object_new_array());
}

static struct container put_row(struct container array)
{
	return put(array, NULL, json_object_new_object());
}

static void put_number(struct container parent, const char *key, uint64_t value)
{
	put(parent, key, json_object_new_uint64(value));
}

/* json-c passes invalid UTF-8 and the upper control characters through. */
static void put_text(struct container parent, const char *key, const char *text, size_t size)
{
	char escaped[ESCAPED_SIZE(sizeof(struct failure))];

	escape(escaped, sizeof(escaped), text, strnlen(text, size), "");
	put(parent, key, json_object_new_string(escaped));
}

/* A number under the name that it has in the model. */
#define put_field(parent, record, field) put_number(parent, #field, (record)->field)

static void cache_put(struct container row, const struct census_cache *cache)
{
	put_text(row, "name", cache->name, sizeof(cache->name));
	put(row, "large", json_object_new_boolean(cache->large));
	put_field(row, cache, object_size);
	put_field(row, cache, stride);
	put_field(row, cache, align);
	put_field(row, cache, objects_per_slab);
	put_field(row, cache, pages_per_slab);
	put_field(row, cache, min_partial);
	put_field(row, cache, cpu_partial);
	put_field(row, cache, batch);
	put_field(row, cache, objects);
	put_field(row, cache, active_objects);
	put_field(row, cache, cpu_objects);
	put_field(row, cache, active_bytes);
	put_field(row, cache, slab_bytes);
	put_field(row, cache, empty_slabs);
	put_field(row, cache, partial_slabs);
	put_field(row, cache, full_slabs);
}

static void slabinfo_put(struct container root, const struct census *census)
{
	put_field(root, census, age_ms);

	struct container caches = put_array(root, "caches");

	for (size_t at = 0; at < census->cache_count; at++) {
		struct census_cache cache = report_cache(&census->caches[at]);

		cache_put(put_row(caches), &cache);
	}
}

static void memory_put(struct container row, const struct census_node *node)
{
	put_field(row, node, total_bytes);
	put_field(row, node, free_bytes);
	put_number(row, "slab_bytes", report_slab_bytes(node));
	put_field(row, node, active_bytes);
	put_field(row, node, backed_bytes);
	put_field(row, node, huge_bytes);
}

static void meminfo_put(struct container root, const struct census *census)
{
	struct census_node total = report_total(census);

	memory_put(root, &total);
	put_field(root, census, persistent_bytes);
	put_field(root, census, persistent_objects);
	put_field(root, census, cpu_bytes);
	put_field(root, census, metadata_bytes);
	put_field(root, census, max_bytes);
	put_field(root, census, age_ms);
	put_field(root, census, unreachable_cpus);

	struct container nodes = put_array(root, "nodes");

	for (size_t at = 0; at < census->node_count; at++) {
		const struct census_node *node = &census->nodes[at];
		struct container row = put_row(nodes);

		put_field(row, node, node);
		put(row, "page_kind", json_object_new_string(page_kind_name(node->page_kind)));
		memory_put(row, node);
	}
}

static void buddyinfo_put(struct container root, const struct census *census)
{
	put_number(root, "page_size", SHM_PAGE_SIZE);

	struct container nodes = put_array(root, "nodes");

	for (size_t at = 0; at < census->node_count; at++) {
		const struct census_node *node = &census->nodes[at];
		struct container row = put_row(nodes);

		put_field(row, node, node);

		struct container blocks = put_array(row, "free_blocks");

		for (size_t order = 0; order < CENSUS_ORDERS; order++)
			put_number(blocks, NULL, node->free_blocks[order]);
	}
}

static void clients_put(struct container root, const struct census *census)
{
	put_field(root, census, age_ms);

	struct container clients = put_array(root, "clients");

	for (size_t at = 0; at < census->client_count; at++) {
		const struct census_client *client = &census->clients[at];
		struct container row = put_row(clients);

		put_field(row, client, owner);
		put(row, "pid", json_object_new_int(client->pid));
		put_field(row, client, uid);
		put_text(row, "command", client->command, sizeof(client->command));
		put(row, "path", json_object_new_string(report_path(client)));
		put_field(row, client, objects);
		put_field(row, client, bytes);
	}
}

static void check_put(struct container root, const struct findings *findings)
{
	put(root, "ok", json_object_new_boolean(!findings->problems));
	put_field(root, findings, problems);
	put_field(root, findings, slabs);
	put_field(root, findings, objects);

	struct container list = put_array(root, "findings");

	for (size_t at = 0; at < FINDINGS_KEPT && findings->sentences[at]; at++)
		put_text(list, NULL, findings->sentences[at], strlen(findings->sentences[at]));
}

static void shrink_put(struct container root, const struct heap_job *job)
{
	put_field(root, &job->shrunk, slabs);
	put_field(root, &job->shrunk, slab_bytes);
	put_field(root, &job->shrunk, released_bytes);
	put_field(root, &job->shrunk, unreachable_cpus);
}

static void resize_put(struct container root, const struct census *census)
{
	put_number(root, "total_bytes", report_total(census).total_bytes);
	put_field(root, census, max_bytes);
}

static void report_put(struct container root, const struct report *report)
{
	switch (report->kind) {
	case REPORT_SLABINFO:
		slabinfo_put(root, report->census);
		break;
	case REPORT_MEMINFO:
		meminfo_put(root, report->census);
		break;
	case REPORT_BUDDYINFO:
		buddyinfo_put(root, report->census);
		break;
	case REPORT_CLIENTS:
		clients_put(root, report->census);
		break;
	case REPORT_CHECK:
		check_put(root, &report->job->findings);
		break;
	case REPORT_SHRINK:
		shrink_put(root, report->job);
		break;
	case REPORT_RESIZE:
		resize_put(root, report->census);
		break;
	}
}

bool json_write(FILE *out, const struct report *report)
{
	bool whole = true;
	struct container root = { json_object_new_object(), &whole };
	const char *text = NULL;

	report_put(root, report);
	if (whole)
		text = json_object_to_json_string_ext(
			root.json, JSON_C_TO_STRING_PLAIN | JSON_C_TO_STRING_NOSLASHESCAPE);
	whole = text && fprintf(out, "%s\n", text) > 0;
	json_object_put(root.json);
	return whole;
}

#include "daemon/debug/tree.h"

#include "base/escape.h"
#include "base/macros.h"

#include <string.h>

static void tree_abandon(struct json_object **tree, struct json_object *value)
{
	json_object_put(value);
	json_object_put(*tree);
	*tree = NULL;
}

void tree_set(struct json_object **tree, const char *key, struct json_object *value)
{
	if (!*tree || !value || json_object_object_add(*tree, key, value))
		tree_abandon(tree, value);
}

void tree_append(struct json_object **tree, struct json_object *value)
{
	if (!*tree || !value || json_object_array_add(*tree, value))
		tree_abandon(tree, value);
}

void tree_set_number(struct json_object **tree, const char *key, uint64_t number)
{
	tree_set(tree, key, json_object_new_uint64(number));
}

void tree_set_text(struct json_object **tree, const char *key, const char *text)
{
	size_t length = strlen(text);
	AUTO_FREE char *safe = malloc(ESCAPED_SIZE(length));

	if (safe)
		escape(safe, ESCAPED_SIZE(length), text, length, "");
	tree_set(tree, key, safe ? json_object_new_string(safe) : NULL);
}

bool tree_write(FILE *out, struct json_object *tree)
{
	int flags = JSON_C_TO_STRING_PLAIN | JSON_C_TO_STRING_NOSLASHESCAPE;
	const char *text = tree ? json_object_to_json_string_ext(tree, flags) : NULL;
	bool whole = text;

	if (whole)
		fprintf(out, "%s\n", text);
	json_object_put(tree);
	return whole;
}

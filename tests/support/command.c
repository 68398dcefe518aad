#include "tests/support/command.h"

#include "tests/support/child.h"
#include "tests/support/runner.h"
#include "tests/support/system.h"

#include <fcntl.h>
#include <sys/mman.h>

enum {
	MAX_WORDS = 64,
};

static struct output last;
static json_object *last_json;

static size_t words_append(const char **words, size_t count, const char *const *more)
{
	for (; more && *more; more++) {
		assert_true(count < MAX_WORDS);
		words[count++] = *more;
	}
	return count;
}

pid_t command_start_prepared(const char *const *command, const char *const *arguments, int out,
			     int err, void (*prepare)(void))
{
	const char *words[MAX_WORDS + 1] = { 0 };

	words_append(words, words_append(words, 0, command), arguments);
	assert_non_null(words[0]);

	pid_t child = child_fork();

	if (child)
		return child;
	must(dup2(must(open("/dev/null", O_RDONLY)), STDIN_FILENO));
	must(dup2(out, STDOUT_FILENO));
	must(dup2(err, STDERR_FILENO));
	closefrom(STDERR_FILENO + 1);
	if (prepare)
		prepare();
	execvp(words[0], (char *const *)words);
	fail_msg("cannot execute %s: %m", words[0]);
}

pid_t command_start(const char *const *command, const char *const *arguments, int out, int err)
{
	return command_start_prepared(command, arguments, out, err, NULL);
}

const struct output *command_run(const char *const *command, const char *const *arguments)
{
	AUTO_CLOSE int out = must(memfd_create("out", MFD_CLOEXEC));
	AUTO_CLOSE int err = must(memfd_create("err", MFD_CLOEXEC));
	int status = child_wait(command_start(command, arguments, out, err));

	free(last.out);
	free(last.err);
	json_object_put(last_json);
	last_json = NULL;
	last = (struct output){ status, fd_read_all(out), fd_read_all(err) };
	return &last;
}

json_object *command_json(void)
{
	if (last_json)
		return last_json;

	json_tokener *tokener = json_tokener_new();

	assert_non_null(tokener);
	json_tokener_set_flags(tokener, JSON_TOKENER_STRICT | JSON_TOKENER_VALIDATE_UTF8);
	last_json = json_tokener_parse_ex(tokener, last.out, -1);
	json_tokener_free(tokener);
	if (!last_json)
		fail_msg("not JSON: %s%s", last.out, last.err);
	return last_json;
}

json_object *json_member(json_object *object, const char *key)
{
	json_object *member;

	if (!json_object_object_get_ex(object, key, &member))
		fail_msg("no \"%s\" in %s", key, json_object_to_json_string(object));
	return member;
}

static json_object *json_typed(json_object *object, const char *key, json_type type)
{
	json_object *member = json_member(object, key);

	if (!json_object_is_type(member, type))
		fail_msg("\"%s\" is no %s in %s", key, json_type_to_name(type),
			 json_object_to_json_string(object));
	return member;
}

uint64_t json_number(json_object *object, const char *key)
{
	return json_object_get_uint64(json_typed(object, key, json_type_int));
}

const char *json_text(json_object *object, const char *key)
{
	return json_object_get_string(json_typed(object, key, json_type_string));
}

json_object *json_find(json_object *array, const char *key, const char *value)
{
	assert_true(json_object_is_type(array, json_type_array));
	for (size_t i = 0; i < json_object_array_length(array); i++) {
		json_object *element = json_object_array_get_idx(array, i);
		const char *text = json_object_get_string(json_member(element, key));

		if (text && !strcmp(text, value))
			return element;
	}
	return NULL;
}

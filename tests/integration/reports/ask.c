#include "tests/integration/reports/ask.h"

#include <event2/event.h>
#include <stdio.h>
#include <sys/prctl.h>

struct slubd *asked;
int asked_socket;

static void ask_stop(void *heap)
{
	slub_disconnect(heap);
	close(asked_socket);
}

slub_heap *ask_start(const char *const *arguments)
{
	asked = slubd_start(arguments);
	asked_socket = wire_greet(asked->socket);

	slub_heap *heap = ask_connect_as("tester");

	defer(ask_stop, heap);
	return heap;
}

slub_heap *ask_connect_as(const char *command)
{
	char own[SHM_COMMAND_SIZE];

	must(prctl(PR_GET_NAME, own));
	must(prctl(PR_SET_NAME, command));

	slub_heap *heap = slubd_connect(asked);

	must(prctl(PR_SET_NAME, own));
	return heap;
}

void ask_count(void)
{
	assert_int_equal(wire_call(asked_socket, CHECK())->output->problems, 0);
}

const Slubd__Reply *ask(const char *line, Slubd__Format format)
{
	Slubd__Argument arguments[2 * QUERY_MAX_ARGUMENTS], *pointers[ARRAY_SIZE(arguments)];
	char *rest = text_format("%s", line);
	Slubd__Request *request =
		REQUEST(REPORT, report, Report, .format = format, .arguments = pointers);

	request->report->name = bytes_of(strsep(&rest, " "));
	for (size_t at = 0; rest; request->report->n_arguments = ++at) {
		char *value = strsep(&rest, " ");

		assert_true(at < ARRAY_SIZE(arguments));
		slubd__argument__init(pointers[at] = &arguments[at]);
		arguments[at].key = bytes_of(strsep(&value, "="));
		arguments[at].value = bytes_of(value ?: "");
	}
	wire_send(asked_socket, request);
	return wire_receive(asked_socket);
}

__attribute__((format(printf, 2, 0))) static char *
ask_formatted(Slubd__Format format, const char *pattern, va_list arguments)
{
	char line[1024];

	vsnprintf(line, sizeof(line), pattern, arguments);

	const Slubd__Reply *reply = ask(line, format);

	if (reply->error)
		fail_msg("%s: %s", line, reply->reason);
	return text_format("%.*s", (int)reply->output->text.len,
			   reply->output->text.len ? (char *)reply->output->text.data : "");
}

const char *ask_text(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);

	const char *text = ask_formatted(SLUBD__FORMAT__FORMAT_TEXT, format, arguments);

	va_end(arguments);
	return text;
}

static void json_release(void *object)
{
	json_object_put(object);
}

json_object *ask_json(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);

	const char *text = ask_formatted(SLUBD__FORMAT__FORMAT_JSON, format, arguments);
	json_tokener *parser = json_tokener_new();

	va_end(arguments);
	json_tokener_set_flags(parser, JSON_TOKENER_STRICT | JSON_TOKENER_VALIDATE_UTF8);

	json_object *object = json_tokener_parse_ex(parser, text, (int)strlen(text) + 1);

	json_tokener_free(parser);
	if (!object)
		fail_msg("not JSON: %s", text);
	assert_int_equal(line_count(text), 1);
	defer(json_release, object);
	return object;
}

json_object *json_row(json_object *object, const char *key, size_t at)
{
	assert_true(at < json_rows(object, key));
	return json_object_array_get_idx(json_member(object, key), at);
}

size_t json_rows(json_object *object, const char *key)
{
	return json_object_array_length(json_member(object, key));
}

uint64_t figure_after(const char *text, const char *label)
{
	assert_contains(text, label);
	return strtoull(strstr(text, label) + strlen(label), NULL, 10);
}

static void local_stop(void *context)
{
	struct local *local = context;

	reporter_free(local->reporter);
	heap_free(local->heap);
	event_base_free(local->events);
}

struct local *local_start(void)
{
	static struct local local;
	struct heap_settings settings;
	struct failure failure;

	heap_settings_init(&settings);
	settings.size = 16 * MIB;
	settings.hugepages = HUGEPAGES_OFF;
	local.events = event_base_new();
	if (heap_open(&local.heap, local.events, &settings, &failure) ||
	    heap_start(local.heap, &failure) ||
	    reporter_new(&local.reporter, local.events, local.heap, &failure))
		fail_msg("%s", failure.text);
	defer(local_stop, &local);
	return &local;
}

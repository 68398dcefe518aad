/* The daemon's reports, as text. */
#include "client/connection/rpc.h"

#include <string.h>

enum {
	MAX_ARGUMENTS = 8,
};

struct arguments {
	Slubd__Argument all[MAX_ARGUMENTS];
	Slubd__Argument *pointers[MAX_ARGUMENTS];
};

/* Moves `*text` to the first of `ends`, and returns what it passed. */
static ProtobufCBinaryData word_take(const char **text, const char *ends)
{
	ProtobufCBinaryData word = { strcspn(*text, ends), (uint8_t *)*text };

	*text += word.len;
	return word;
}

/* Reads "PATH KEY=VALUE...". */
static int report_read(const char *text, Slubd__Report *report, struct arguments *arguments)
{
	report->name = word_take(&text, " ");
	report->arguments = arguments->pointers;
	while (*(text += strspn(text, " "))) {
		if (report->n_arguments == MAX_ARGUMENTS)
			return error_note(-EINVAL, "the report has too many arguments");

		Slubd__Argument *argument = &arguments->all[report->n_arguments];

		slubd__argument__init(argument);
		argument->key = word_take(&text, "= ");
		text += *text == '=';
		argument->value = word_take(&text, " ");
		arguments->pointers[report->n_arguments++] = argument;
	}
	return 0;
}

char *slub_report(slub_heap *heap, const char *name)
{
	struct arguments arguments;
	Slubd__Request *request = REQUEST(REPORT, report);
	AUTO_REPLY Slubd__Reply *reply = NULL;

	if (!heap || !name)
		return null_with(heap ? error_no_name() : error_no_heap());

	int error = report_read(name, request->report, &arguments);

	if (!error)
		error = rpc_call(heap, request, SLUBD__REPLY__BODY_OUTPUT, &reply, NULL);
	if (error)
		return null_with(error == -ENOENT ? -EINVAL : error);

	const ProtobufCBinaryData *output = &reply->output->text;
	char *text = strndup(output->len ? (const char *)output->data : "", output->len);

	return text ?: null_with(error_note(-ENOMEM, "no memory is left for the report's text"));
}

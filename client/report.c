/* The daemon's reports, as text. */
#include "client/error.h"
#include "client/rpc.h"

#include <string.h>

char *slub_report(slub_heap *heap, const char *name)
{
	Slubd__Report report = SLUBD__REPORT__INIT;
	Slubd__Request request = SLUBD__REQUEST__INIT;
	AUTO_REPLY Slubd__Reply *reply = NULL;

	if (!heap || !name)
		return null_with(heap ? error_no_name() : error_no_heap());
	report.name = (ProtobufCBinaryData){ strlen(name), (uint8_t *)name };
	request.body_case = SLUBD__REQUEST__BODY_REPORT;
	request.report = &report;

	int error = rpc_call(heap, &request, SLUBD__REPLY__BODY_OUTPUT, &reply, NULL);

	if (error)
		return null_with(error);

	const ProtobufCBinaryData *output = &reply->output->text;
	char *text = strndup(output->len ? (const char *)output->data : "", output->len);

	return text ?: null_with(error_note(-ENOMEM, "no memory is left for the report's text"));
}

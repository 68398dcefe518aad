/* The command map: its options, and its JSON. */
#include "ctl/command.h"
#include "ctl/map/draw.h"
#include "ctl/text.h"

#include <inttypes.h>

enum {
	/* Beyond either, the picture of each object is more than a few screens. */
	MOST_DRAWN_OBJECTS = 8192,
	MOST_DRAWN_SLABS = 128,
};

static void map_print_json(const struct survey *survey, const char *cache)
{
	fputs("{\"cache\":", stdout);
	text_print_quoted(stdout, cache);
	fputs(",\"holders\":[", stdout);
	for (size_t at = 0; at < survey->holder_count; at++) {
		const struct holder *holder = survey->holders[at];

		printf("%s{\"kind\":\"%s\",\"id\":%u,\"pid\":%d,\"command\":", at ? "," : "",
		       holder_kinds[holder->kind], holder->id, holder->pid);
		text_print_quoted(stdout, holder->command);
		printf(",\"objects\":%" PRIu64 "}", holder->objects);
	}
	fputs("],\"slabs\":[", stdout);
	for (size_t at = 0; at < survey->slab_count; at++) {
		const struct slab *slab = &survey->slabs[at];

		printf("%s{\"slab\":%u,\"node\":%u,\"offset\":%" PRIu64 ",\"stride\":%" PRIu64
		       ",\"objects\":%u,\"runs\":[",
		       at ? "," : "", slab->number, slab->node, slab->offset, slab->stride,
		       slab->objects);
		for (size_t run = 0; run < slab->run_count; run++)
			printf("%s%zu,%u", run ? "," : "", slab->runs[run].holder->rank,
			       slab->runs[run].objects);
		fputs("]}", stdout);
	}
	printf("],\"more\":%s}\n", survey->cut ? "true" : "false");
}

int map_run(struct session *session, struct failure *failure)
{
	const struct arguments *arguments = &session->arguments;
	const char *cache = arguments->operands[0];
	bool full = arguments->options[OPTION_FULL] || session->json;
	bool color;
	__attribute__((cleanup(survey_deinit))) struct survey survey = {
		.limit = UINT64_MAX,
		.detail_limit = full ? UINT64_MAX : MOST_DRAWN_OBJECTS,
	};
	int error = text_wants_color(arguments, &color, failure);

	error = error ?: option_number(arguments, OPTION_FROM, 0, &survey.from, failure);
	error = error ?: option_number(arguments, OPTION_LIMIT, 1, &survey.limit, failure);
	error = error ?: survey_take(&survey, session, cache, failure);
	if (error)
		return error;
	if (!full && survey.slab_count > MOST_DRAWN_SLABS)
		survey.detailed = false;
	if (session->json)
		map_print_json(&survey, cache);
	else
		map_draw(&survey, cache, color);
	return 0;
}

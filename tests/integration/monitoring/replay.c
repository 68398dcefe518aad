/* Replays a history of record.py, from standard input, through the daemon's trend and through top.
 * For each count it prints a line of JSON with the seconds, the statistics as the page would get
 * them, and the lines of top, sorted by growth. */
#include "ctl/top-page.h"
#include "daemon/report/trend.h"
#include "proto/report-json.h"

#include <endian.h>
#include <err.h>

static Slubd__Reply *sample_read(int64_t *now)
{
	struct __attribute__((packed)) {
		uint64_t time;
		uint32_t length;
	} head;

	if (fread(&head, sizeof(head), 1, stdin) != 1)
		return NULL;

	size_t length = be32toh(head.length);
	AUTO_FREE uint8_t *body = malloc(length);
	Slubd__Reply *reply = body && fread(body, length, 1, stdin) == 1
				      ? slubd__reply__unpack(NULL, length, body)
				      : NULL;

	if (!reply || reply->body_case != SLUBD__REPLY__BODY_STATISTICS)
		errx(EXIT_FAILURE, "the history is damaged");
	*now = (int64_t)be64toh(head.time);
	return reply;
}

static void top_print(Slubd__Reply *reply)
{
	const struct history history = { .latest = reply };
	__attribute__((cleanup(page_deinit))) struct page page = { 0 };
	struct failure failure;

	if (page_fill(&page, &history, &(struct view){ .sort = SORT_GROWTH }, TEXT_MAX_WIDTH,
		      &failure))
		errx(EXIT_FAILURE, "%s", failure.text);
	for (enum summary_line line = 0; line < SUMMARY_LINES; line++) {
		json_write_string(stdout, page_summary(&page, line).bytes);
		putchar(',');
	}
	json_write_string(stdout, page_row(&page, page.table.count ? page.table.rows : NULL).bytes);
}

int main(void)
{
	struct trend trend = { 0 };
	int64_t now;

	for (Slubd__Reply *reply; (reply = sample_read(&now)); reply_freep(&reply)) {
		AUTO_MODEL struct model model = { 0 };
		Slubd__Trend *recorded = reply->statistics->trend;

		trend_apply(&trend, reply->statistics, now, &model);
		printf("{\"seconds\":%.3f,\"statistics\":", (double)now / SECOND);
		json_write(stdout, &reply->statistics->base, NULL);
		fputs(",\"top\":[", stdout);
		top_print(reply);
		puts("]}");
		reply->statistics->trend = recorded;
	}
	trend_deinit(&trend);
	return 0;
}

/* slubctl map. Gathers the slabs of a cache from the daemon, and prints who has each object. */
#include "base/size.h"
#include "ctl/command.h"
#include "ctl/session.h"
#include "ctl/text.h"
#include "shm/limits.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <search.h>
#include <sys/ioctl.h>

enum holder_kind {
	HOLDER_FREE,
	HOLDER_CPU,
	HOLDER_CLIENT,
	HOLDER_PERSISTENT,
	HOLDER_QUEUED,
	HOLDER_HELD,
	HOLDER_UNKNOWN,
};

struct holder {
	enum holder_kind kind;
	uint32_t id;
	int32_t pid;
	char *command;
	uint64_t objects, bytes;
	size_t rank;	/* its place in the survey's holders */
	uint64_t tally; /* scratch; 0 once the survey is taken */
	size_t tallied_slab;
};

struct run {
	struct holder *holder;
	uint32_t objects;
};

struct slab {
	size_t position; /* in the survey */
	uint32_t number, node;
	uint64_t offset, stride;
	uint32_t objects, used, on_cpus;
	struct run main;  /* the owner with the most objects here, or none */
	struct run *runs; /* NULL once the survey is not `detailed` */
	size_t run_count;
};

struct survey {
	/* The caller sets these. */
	uint64_t from, limit;  /* in slabs */
	uint64_t detail_limit; /* in objects */

	bool detailed;
	bool cut; /* slabs may follow the last */
	uint64_t objects;
	struct slab *slabs;
	size_t slab_count;
	struct holder **holders; /* the owners by their bytes, then the rest */
	size_t holder_count;
	void *holder_tree;
};

static inline bool holder_is_owner(const struct holder *holder)
{
	return holder->kind != HOLDER_FREE && holder->kind != HOLDER_CPU;
}

enum {
	PAGE_SLABS = 1024,
};

static const char *const holder_kinds[] = { "free",   "cpu",  "client", "persistent",
					    "queued", "held", "unknown" };

static int holder_compare_identity(const void *left, const void *right)
{
	const struct holder *one = left, *other = right;

	return COMPARE(one->kind, other->kind) ?: COMPARE(one->id, other->id);
}

static int holder_compare_weight(const void *left, const void *right)
{
	const struct holder *one = *(struct holder *const *)left;
	const struct holder *other = *(struct holder *const *)right;

	return COMPARE(holder_is_owner(other), holder_is_owner(one))
		       ?: COMPARE(other->bytes, one->bytes) ?: holder_compare_identity(one, other);
}

static void holder_free(void *node)
{
	struct holder *holder = node;

	free(holder->command);
	free(holder);
}

/* Makes room for one more in an array that doubles. Returns NULL and leaves it alone on failure. */
static void *array_extend(void *array, size_t count, size_t size)
{
	return !count || is_power_of_two(count) ? reallocarray(array, MAX(2 * count, 1), size)
						: array;
}

static struct holder *survey_intern(struct survey *survey, const Slubd__Holder *sent)
{
	struct holder wanted = { .id = sent->id, .pid = sent->pid };

	while (wanted.kind < HOLDER_UNKNOWN && strcmp(holder_kinds[wanted.kind], sent->kind) != 0)
		wanted.kind++;

	struct holder **known = tfind(&wanted, &survey->holder_tree, holder_compare_identity);

	if (known)
		return *known;

	struct holder **holders =
		array_extend(survey->holders, survey->holder_count, sizeof(struct holder *));

	if (!holders)
		return NULL;
	survey->holders = holders;

	struct holder *holder = malloc(sizeof(*holder));

	if (!holder)
		return NULL;
	*holder = wanted;
	holder->command = strdup(sent->command);
	if (!holder->command || !tsearch(holder, &survey->holder_tree, holder_compare_identity)) {
		holder_free(holder);
		return NULL;
	}
	holders[survey->holder_count++] = holder;
	return holder;
}

static bool slab_is_sound(const Slubd__Slab *slab, const Slubd__SlabMap *page)
{
	uint64_t objects = 0;

	if (slab->n_runs % 2 || !slab->objects || slab->objects > SHM_MAX_SLAB_OBJECTS ||
	    slab->stride > SHM_MAX_SIZE)
		return false;
	for (size_t at = 0; at < slab->n_runs; at += 2) {
		if (slab->runs[at] >= page->n_holders || !slab->runs[at + 1])
			return false;
		objects += slab->runs[at + 1];
	}
	return objects == slab->objects;
}

static void slab_count(struct slab *slab, struct run run)
{
	struct holder *holder = run.holder;

	holder->objects += run.objects;
	holder->bytes += run.objects * slab->stride;
	slab->on_cpus += holder->kind == HOLDER_CPU ? run.objects : 0;
	if (!holder_is_owner(holder))
		return;
	slab->used += run.objects;
	holder->tally = run.objects + (holder->tallied_slab == slab->position ? holder->tally : 0);
	holder->tallied_slab = slab->position;
	if (holder->tally > slab->main.objects)
		slab->main = (struct run){ holder, (uint32_t)holder->tally };
}

static void survey_drop_runs(struct survey *survey, size_t first)
{
	for (size_t at = first; at < survey->slab_count; at++) {
		free(survey->slabs[at].runs);
		survey->slabs[at].runs = NULL;
	}
	survey->detailed = false;
}

static bool survey_add(struct survey *survey, const Slubd__Slab *sent, const Slubd__SlabMap *page)
{
	struct slab *slabs = array_extend(survey->slabs, survey->slab_count, sizeof(*slabs));

	if (!slabs)
		return false;
	survey->slabs = slabs;

	struct slab *slab = &slabs[survey->slab_count++];

	*slab = (struct slab){ .position = survey->slab_count - 1,
			       .number = sent->slab,
			       .node = sent->node,
			       .offset = sent->offset,
			       .stride = sent->stride,
			       .objects = sent->objects,
			       .run_count = sent->n_runs / 2 };
	slab->runs = calloc(slab->run_count, sizeof(*slab->runs));
	if (!slab->runs)
		return false;
	for (size_t at = 0; at < slab->run_count; at++) {
		struct holder *holder = survey_intern(survey, page->holders[sent->runs[2 * at]]);

		if (!holder)
			return false;
		slab->runs[at] = (struct run){ holder, sent->runs[2 * at + 1] };
		slab_count(slab, slab->runs[at]);
	}
	survey->objects += slab->objects;
	if (survey->objects > survey->detail_limit)
		survey_drop_runs(survey, survey->detailed ? 0 : survey->slab_count - 1);
	return true;
}

/* `*passed` counts the slabs of the pages so far. */
static int survey_add_page(struct survey *survey, const Slubd__SlabMap *page, uint64_t *passed,
			   struct failure *failure)
{
	for (size_t at = 0; at < page->n_slabs; at++) {
		if (!slab_is_sound(page->slabs[at], page))
			return fail(failure, -EPROTO, "the daemon's map is malformed");
		if ((*passed)++ < survey->from)
			continue;
		if (survey->slab_count == survey->limit)
			survey->cut = true;
		else if (!survey_add(survey, page->slabs[at], page))
			return fail(failure, -ENOMEM, "no memory for the map");
	}
	return 0;
}

static int survey_take(struct survey *survey, struct session *session, const char *cache,
		       struct failure *failure)
{
	Slubd__MapSlabs question = SLUBD__MAP_SLABS__INIT;
	uint64_t passed = 0;

	question.cache = bytes_of(cache);
	question.limit = PAGE_SLABS;
	survey->detailed = true;
	do {
		AUTO_REPLY Slubd__Reply *reply = NULL;
		int error = session_call(session, REQUEST_OF(MAP_SLABS, map_slabs, &question),
					 SLUBD__REPLY__BODY_SLAB_MAP, &reply, failure)
				    ?: survey_add_page(survey, reply->slab_map, &passed, failure);

		if (error)
			return error;
		if (question.cursor && reply->slab_map->next == question.cursor)
			return fail(failure, -EPROTO, "the daemon sends the same page again");
		question.cursor = reply->slab_map->next;
	} while (question.cursor && !survey->cut);

	if (survey->holder_count)
		qsort(survey->holders, survey->holder_count, sizeof(struct holder *),
		      holder_compare_weight);
	for (size_t at = 0; at < survey->holder_count; at++) {
		survey->holders[at]->rank = at;
		survey->holders[at]->tally = 0;
	}
	return 0;
}

static void survey_deinit(struct survey *survey)
{
	survey_drop_runs(survey, 0);
	free(survey->slabs);
	free(survey->holders);
	tdestroy(survey->holder_tree, holder_free);
}

enum {
	LETTERS = 26,
	MARGIN = 8, /* for a slab's position */
	OVERVIEW_LINES = 32,
	USUAL_CELLS = 64,
	LEAST_CELLS = 8,
	MOST_CELLS = 128,
};

struct mark {
	char symbol;
	const char *style; /* the parameters of an SGR sequence */
};

struct pen {
	bool color;
	size_t cells; /* on a line */
	const char *style;
};

static const struct mark free_mark = { '.', "2" }, cpu_mark = { '+', "0" },
			 others_mark = { '#', "0" };

static struct mark holder_mark(const struct holder *holder)
{
	static const char *const styles[] = { "31", "32", "33", "34", "35", "36",
					      "91", "92", "93", "94", "95", "96" };

	if (!holder_is_owner(holder))
		return holder->kind == HOLDER_CPU ? cpu_mark : free_mark;
	if (holder->rank >= LETTERS)
		return others_mark;
	return (struct mark){ (char)('A' + holder->rank),
			      styles[holder->rank % ARRAY_SIZE(styles)] };
}

/* A power of two, so that the objects of a slab line up. */
static size_t cells_that_fit(void)
{
	struct winsize size;

	if (ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) < 0 || !size.ws_col)
		return USUAL_CELLS;
	return bit64(log2_floor((uint64_t)MIN(MAX(size.ws_col - MARGIN, LEAST_CELLS), MOST_CELLS)));
}

static void pen_put(struct pen *pen, struct mark mark)
{
	if (pen->color && pen->style != mark.style)
		printf("\033[0;%sm", mark.style);
	pen->style = mark.style;
	putchar(mark.symbol);
}

static void pen_lift(struct pen *pen)
{
	if (pen->color && pen->style)
		fputs("\033[0m", stdout);
	pen->style = NULL;
}

static void pen_end_line(struct pen *pen)
{
	pen_lift(pen);
	putchar('\n');
}

static void slab_draw(struct pen *pen, const struct slab *slab, uint64_t position)
{
	size_t drawn = 0;

	printf("%*" PRIu64 " ", MARGIN - 1, position);
	for (const struct run *run = slab->runs; run < slab->runs + slab->run_count; run++) {
		for (uint32_t object = 0; object < run->objects; object++, drawn++) {
			if (drawn && drawn % pen->cells == 0) {
				pen_end_line(pen);
				printf("%*s", MARGIN, "");
			}
			pen_put(pen, holder_mark(run->holder));
		}
	}
	pen_end_line(pen);
}

/* One mark for `count` slabs: that of the owner who leads in them. */
static struct mark group_mark(const struct slab *slabs, size_t count)
{
	const struct holder *leader = NULL;
	uint64_t objects = 0, used = 0, on_cpus = 0;

	for (const struct slab *slab = slabs; slab < slabs + count; slab++) {
		objects += slab->objects;
		used += slab->used;
		on_cpus += slab->on_cpus;
		if (!slab->main.holder)
			continue;
		slab->main.holder->tally += slab->main.objects;
		if (!leader || slab->main.holder->tally > leader->tally)
			leader = slab->main.holder;
	}
	for (size_t at = 0; at < count; at++)
		if (slabs[at].main.holder)
			slabs[at].main.holder->tally = 0;
	if (!leader)
		return on_cpus ? cpu_mark : free_mark;

	struct mark mark = holder_mark(leader);

	if (2 * used < objects)
		mark.symbol = (char)tolower(mark.symbol);
	return mark;
}

static void overview_draw(struct pen *pen, const struct survey *survey)
{
	size_t group = div_round_up(survey->slab_count, pen->cells * OVERVIEW_LINES);

	printf("A character is %zu slab%s, lettered by its main owner; small if under half "
	       "full.\nFor single objects, add --from N --limit N, or --full.\n\n",
	       group, group == 1 ? "" : "s");
	for (size_t at = 0; at < survey->slab_count;) {
		printf("%*" PRIu64 " ", MARGIN - 1, survey->from + at);
		for (size_t cell = 0; cell < pen->cells && at < survey->slab_count;
		     cell++, at += group)
			pen_put(pen, group_mark(&survey->slabs[at],
						MIN(group, survey->slab_count - at)));
		pen_end_line(pen);
	}
}

static void legend_begin_line(struct pen *pen, struct mark mark, const struct holder *sum,
			      const struct survey *survey)
{
	printf("%*s", MARGIN - 2, "");
	pen_put(pen, mark);
	pen_lift(pen);
	printf(" %10" PRIu64 " %11s %5.1f%%  ", sum->objects, size_format(sum->bytes).text,
	       100.0 * (double)sum->objects / (double)survey->objects);
}

static void legend_draw(struct pen *pen, const struct survey *survey)
{
	struct holder unused = { 0 }, on_cpus = { 0 }, others = { 0 };
	size_t other_count = 0;

	printf("\n%*s%10s %11s %6s  %s\n", MARGIN, "", "OBJECTS", "BYTES", "SHARE", "HOLDER");
	for (size_t at = 0; at < survey->holder_count; at++) {
		const struct holder *holder = survey->holders[at];

		if (!holder_is_owner(holder) || at >= LETTERS) {
			struct holder *unowned = holder->kind == HOLDER_CPU ? &on_cpus : &unused;
			struct holder *sum = holder_is_owner(holder) ? &others : unowned;

			sum->objects += holder->objects;
			sum->bytes += holder->bytes;
			other_count += sum == &others;
			continue;
		}
		legend_begin_line(pen, holder_mark(holder), holder, survey);
		if (holder->kind == HOLDER_CLIENT)
			printf("%s, pid %d\n", TEXT(holder->command), holder->pid);
		else if (holder->kind == HOLDER_PERSISTENT)
			printf("%s, persistent\n", TEXT(holder->command));
		else if (holder->kind == HOLDER_QUEUED)
			puts("queued in a channel");
		else if (holder->kind == HOLDER_HELD)
			puts("broadcast, or freed and held");
		else
			puts("an unknown owner");
	}
	if (other_count) {
		legend_begin_line(pen, others_mark, &others, survey);
		printf("%zu more owner%s\n", other_count, other_count == 1 ? "" : "s");
	}
	legend_begin_line(pen, cpu_mark, &on_cpus, survey);
	puts("free, on a CPU's list");
	legend_begin_line(pen, free_mark, &unused, survey);
	puts("free");
}

static void map_draw(const struct survey *survey, const char *cache, bool color)
{
	struct pen pen = { .color = color, .cells = cells_that_fit() };
	uint64_t used = 0;

	for (size_t at = 0; at < survey->slab_count; at++)
		used += survey->slabs[at].used;
	printf("%s: %zu slab%s", TEXT(cache), survey->slab_count,
	       survey->slab_count == 1 ? "" : "s");
	if (survey->from)
		printf(" from %" PRIu64 " on", survey->from);
	printf(", %" PRIu64 " of %" PRIu64 " objects in use%s\n", used, survey->objects,
	       survey->cut ? "; more slabs follow" : "");
	if (!survey->slab_count)
		return;
	if (survey->detailed) {
		putchar('\n');
		for (size_t at = 0; at < survey->slab_count && !ferror(stdout); at++)
			slab_draw(&pen, &survey->slabs[at], survey->from + at);
	} else {
		overview_draw(&pen, survey);
	}
	legend_draw(&pen, survey);
}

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

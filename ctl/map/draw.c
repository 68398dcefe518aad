#include "ctl/map/draw.h"

#include "base/size.h"
#include "ctl/text.h"

#include <ctype.h>
#include <inttypes.h>
#include <sys/ioctl.h>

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

void map_draw(const struct survey *survey, const char *cache, bool color)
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

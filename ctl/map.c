/* slubctl map. Gathers the slabs of a cache from the daemon, and prints who has each object. */
#include "base/number.h"
#include "base/size.h"
#include "ctl/command.h"
#include "ctl/text.h"
#include "proto/model.h"
#include "proto/report-json.h"
#include "proto/report-text.h"
#include "shm/limits.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <search.h>
#include <sys/ioctl.h>

enum {
	PAGE_SLABS = 1024,
	/* Beyond either of these, a picture of each object would fill more than a few screens. */
	MAX_DRAWN_OBJECTS = 8192,
	MAX_DRAWN_SLABS = 128,
	LETTERS = 26,
	MARGIN = 8, /* for a slab's position */
	OVERVIEW_LINES = 32,
	DEFAULT_CELLS = 64,
	MIN_CELLS = 8,
	MAX_CELLS = 128,
};

enum holder_kind {
	HOLDER_FREE,
	HOLDER_CPU,
	HOLDER_CLIENT,
	HOLDER_PERSISTENT,
	HOLDER_QUEUED,
	HOLDER_HELD,
	HOLDER_IN_MAP,
	HOLDER_UNKNOWN,
};

static const char *const holder_kinds[] = { "free",   "cpu",  "client", "persistent",
					    "queued", "held", "map",	"unknown" };

/* The map's output calls whoever has an object its holder: an owner, a CPU's list, or the slab. */
struct holder {
	Slubd__Holder message;
	enum holder_kind kind;
	uint64_t bytes;
	uint32_t rank;		  /* its index in the map's holders */
	uint64_t counted_objects; /* scratch space for usage_count() */
	size_t counted_in;
};

/* This sums up one slab, or several that are drawn as one character. */
struct usage {
	size_t id; /* unique, and not 0 */
	uint64_t objects, used, on_cpus;
	struct holder *main; /* the owner with the most objects, or NULL */
	uint64_t main_objects;
};

struct slab {
	Slubd__Slab message; /* It has runs only while the map is detailed. */
	struct usage usage;
};

struct map {
	uint64_t from, limit; /* in slabs */
	bool full;	      /* Each object is shown, however many there are. */
	bool cut;	      /* More slabs follow the last one. */
	uint64_t objects, used;
	struct model model;
	/* Each of its holders is the start of a struct holder, and each slab of a struct slab. The
	 * owners come first, by their bytes. */
	Slubd__SlabMap message;
	void *holder_tree; /* It owns the holders. */
};

static struct holder *holder_at(const struct map *map, size_t rank)
{
	return (struct holder *)map->message.holders[rank];
}

static bool holder_is_owner(const struct holder *holder)
{
	return holder->kind != HOLDER_FREE && holder->kind != HOLDER_CPU;
}

static bool map_is_detailed(const struct map *map)
{
	return map->full ||
	       (map->objects <= MAX_DRAWN_OBJECTS && map->message.n_slabs <= MAX_DRAWN_SLABS);
}

static int holder_compare_identity(const void *left, const void *right)
{
	const struct holder *one = left, *other = right;

	return COMPARE(one->kind, other->kind) ?: COMPARE(one->message.id, other->message.id);
}

static int holder_compare_weight(const void *left, const void *right)
{
	const struct holder *one = *(struct holder *const *)left;
	const struct holder *other = *(struct holder *const *)right;

	return COMPARE(holder_is_owner(other), holder_is_owner(one))
		       ?: COMPARE(other->bytes, one->bytes) ?: holder_compare_identity(one, other);
}

static struct holder *map_intern(struct map *map, const Slubd__Holder *sent)
{
	struct holder wanted = { .message = *sent, .rank = (uint32_t)map->message.n_holders };

	while (wanted.kind < HOLDER_UNKNOWN && strcmp(holder_kinds[wanted.kind], sent->kind) != 0)
		wanted.kind++;

	struct holder **known = tfind(&wanted, &map->holder_tree, holder_compare_identity);

	if (known)
		return *known;

	struct holder *holder = malloc(sizeof(*holder));

	wanted.message.kind = (char *)holder_kinds[wanted.kind];
	wanted.message.command = model_text(&map->model, sent->command, strlen(sent->command));
	wanted.message.objects = 0;
	if (holder)
		*holder = wanted;
	if (!holder || !tsearch(holder, &map->holder_tree, holder_compare_identity)) {
		free(holder);
		return NULL;
	}
	model_add(&map->model, &map->message, holders, &holder->message);
	return holder;
}

static bool slab_is_valid(const Slubd__Slab *slab, const Slubd__SlabMap *page)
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

/* Counts an owner's run towards choosing the main owner. Each holder keeps its own sum, and that
 * starts again with each usage, so the runs of one usage must be counted together. */
static void usage_count(struct usage *usage, struct holder *holder, uint64_t objects)
{
	if (holder->counted_in != usage->id)
		holder->counted_objects = 0;
	holder->counted_in = usage->id;
	holder->counted_objects += objects;
	if (holder->counted_objects > usage->main_objects) {
		usage->main = holder;
		usage->main_objects = holder->counted_objects;
	}
}

/* Rewrites the runs of `sent` to name the holders of the map, and not those of the page. */
static bool map_add(struct map *map, Slubd__Slab *sent, const Slubd__SlabMap *page)
{
	struct slab slab = { *sent, { .id = map->message.n_slabs + 1, .objects = sent->objects } };

	for (size_t at = 0; at < sent->n_runs; at += 2) {
		struct holder *holder = map_intern(map, page->holders[sent->runs[at]]);
		uint64_t objects = sent->runs[at + 1];

		if (!holder)
			return false;
		sent->runs[at] = holder->rank;
		holder->message.objects += objects;
		holder->bytes += objects * sent->stride;
		slab.usage.on_cpus += holder->kind == HOLDER_CPU ? objects : 0;
		if (holder_is_owner(holder)) {
			slab.usage.used += objects;
			usage_count(&slab.usage, holder, objects);
		}
	}
	map->objects += sent->objects;
	map->used += slab.usage.used;
	slab.message.n_runs = map_is_detailed(map) ? sent->n_runs : 0;
	slab.message.runs =
		model_copy(&map->model, sent->runs, slab.message.n_runs * sizeof(*sent->runs));
	model_add(&map->model, &map->message, slabs, model_copy(&map->model, &slab, sizeof(slab)));
	return !map->model.starved;
}

/* Sorts the holders, and renumbers them in the runs. */
static bool map_rank(struct map *map)
{
	Slubd__SlabMap *all = &map->message;
	uint32_t *ranks = model_copy(&map->model, NULL, all->n_holders * sizeof(*ranks));

	if (!ranks)
		return false;
	model_sort(all, holders, holder_compare_weight);
	for (uint32_t at = 0; at < all->n_holders; at++) {
		ranks[holder_at(map, at)->rank] = at;
		holder_at(map, at)->rank = at;
	}
	for (size_t at = 0; at < all->n_slabs; at++)
		for (size_t run = 0; run < all->slabs[at]->n_runs; run += 2)
			all->slabs[at]->runs[run] = ranks[all->slabs[at]->runs[run]];
	return true;
}

/* `*passed` counts the slabs of the pages so far. */
static int map_add_page(struct map *map, const Slubd__SlabMap *page, uint64_t *passed,
			struct failure *failure)
{
	for (size_t at = 0; at < page->n_slabs; at++) {
		if (!slab_is_valid(page->slabs[at], page))
			return fail(failure, -EPROTO, "the daemon's map is malformed");
		if ((*passed)++ < map->from)
			continue;
		if (map->message.n_slabs == map->limit)
			map->cut = true;
		else if (!map_add(map, page->slabs[at], page))
			return fail(failure, -ENOMEM, "no memory for the map");
	}
	return 0;
}

static int map_fetch(struct map *map, struct session *session, const char *cache,
		     struct failure *failure)
{
	Slubd__MapSlabs question = SLUBD__MAP_SLABS__INIT;
	uint64_t passed = 0;

	question.cache = bytes_of(cache);
	question.limit = PAGE_SLABS;
	do {
		AUTO_REPLY Slubd__Reply *reply = NULL;
		int error = session_call(session, REQUEST_OF(MAP_SLABS, map_slabs, &question),
					 SLUBD__REPLY__BODY_SLAB_MAP, &reply, failure)
				    ?: map_add_page(map, reply->slab_map, &passed, failure);

		if (error)
			return error;
		if (question.cursor && reply->slab_map->next == question.cursor)
			return fail(failure, -EPROTO, "the daemon sends the same page again");
		question.cursor = reply->slab_map->next;
	} while (question.cursor && !map->cut);
	return map_rank(map) ? 0 : fail(failure, -ENOMEM, "no memory for the map");
}

static void map_deinit(struct map *map)
{
	model_deinit(&map->model);
	tdestroy(map->holder_tree, free);
}

/* A mark is one character of the picture. Its colour only repeats what the character says. */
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

/* Returns a power of two, so that the objects of a slab line up. */
static size_t cells_that_fit(void)
{
	struct winsize size;

	if (ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) < 0 || !size.ws_col)
		return DEFAULT_CELLS;
	return bit64(log2_floor((uint64_t)MIN(MAX(size.ws_col - MARGIN, MIN_CELLS), MAX_CELLS)));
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

static void slab_draw(struct pen *pen, const struct map *map, size_t at)
{
	const Slubd__Slab *slab = map->message.slabs[at];
	size_t drawn = 0;

	printf("%*" PRIu64 " ", MARGIN - 1, map->from + at);
	for (size_t run = 0; run < slab->n_runs; run += 2) {
		for (uint32_t object = 0; object < slab->runs[run + 1]; object++, drawn++) {
			if (drawn && drawn % pen->cells == 0) {
				pen_end_line(pen);
				printf("%*s", MARGIN, "");
			}
			pen_put(pen, holder_mark(holder_at(map, slab->runs[run])));
		}
	}
	pen_end_line(pen);
}

/* Returns one mark for `count` slabs, which is that of their main owner. */
static struct mark group_mark(const struct map *map, size_t first, size_t count)
{
	struct usage sum = { .id = map->message.n_slabs + 1 + first };

	for (size_t at = first; at < MIN(first + count, map->message.n_slabs); at++) {
		const struct usage *usage = &((struct slab *)map->message.slabs[at])->usage;

		sum.objects += usage->objects;
		sum.used += usage->used;
		sum.on_cpus += usage->on_cpus;
		if (usage->main)
			usage_count(&sum, usage->main, usage->main_objects);
	}
	if (!sum.main)
		return sum.on_cpus ? cpu_mark : free_mark;

	struct mark mark = holder_mark(sum.main);

	if (2 * sum.used < sum.objects)
		mark.symbol = (char)tolower(mark.symbol);
	return mark;
}

static void overview_draw(struct pen *pen, const struct map *map)
{
	size_t group = div_round_up(map->message.n_slabs, pen->cells * OVERVIEW_LINES);

	printf("A character is %zu slab%s, lettered by its main owner; small if under half "
	       "full.\nFor single objects, add --from N --limit N, or --full.\n\n",
	       group, plural(group));
	for (size_t at = 0; at < map->message.n_slabs;) {
		printf("%*" PRIu64 " ", MARGIN - 1, map->from + at);
		for (size_t cell = 0; cell < pen->cells && at < map->message.n_slabs;
		     cell++, at += group)
			pen_put(pen, group_mark(map, at, group));
		pen_end_line(pen);
	}
}

static void legend_begin_line(struct pen *pen, struct mark mark, const struct holder *sum,
			      const struct map *map)
{
	printf("%*s", MARGIN - 2, "");
	pen_put(pen, mark);
	pen_lift(pen);
	printf(" %10" PRIu64 " %11s %5.1f%%  ", sum->message.objects, size_format(sum->bytes).text,
	       100.0 * (double)sum->message.objects / (double)map->objects);
}

static void legend_draw(struct pen *pen, const struct map *map)
{
	struct holder unused = { 0 }, on_cpus = { 0 }, others = { 0 };
	size_t other_count = 0;

	printf("\n%*s%10s %11s %6s  %s\n", MARGIN, "", "OBJECTS", "BYTES", "SHARE", "HOLDER");
	for (size_t at = 0; at < map->message.n_holders; at++) {
		const struct holder *holder = holder_at(map, at);

		if (!holder_is_owner(holder) || at >= LETTERS) {
			struct holder *unowned = holder->kind == HOLDER_CPU ? &on_cpus : &unused;
			struct holder *sum = holder_is_owner(holder) ? &others : unowned;

			sum->message.objects += holder->message.objects;
			sum->bytes += holder->bytes;
			other_count += sum == &others;
			continue;
		}
		legend_begin_line(pen, holder_mark(holder), holder, map);
		if (holder->kind == HOLDER_CLIENT)
			printf("%s, %s\n", TEXT(holder->message.command),
			       client_id("pid", holder->message.pid, holder->message.id).text);
		else if (holder->kind == HOLDER_PERSISTENT)
			printf("%s, persistent\n", TEXT(holder->message.command));
		else if (holder->kind == HOLDER_QUEUED)
			puts("queued in a channel");
		else if (holder->kind == HOLDER_IN_MAP)
			puts("in a map");
		else if (holder->kind == HOLDER_HELD)
			puts("broadcast, or freed and held");
		else
			puts("an unknown owner");
	}
	if (other_count) {
		legend_begin_line(pen, others_mark, &others, map);
		printf("%zu more owner%s\n", other_count, plural(other_count));
	}
	legend_begin_line(pen, cpu_mark, &on_cpus, map);
	puts("free, on a CPU's list");
	legend_begin_line(pen, free_mark, &unused, map);
	puts("free");
}

static void map_draw(const struct map *map, const char *cache, bool color)
{
	struct pen pen = { .color = color, .cells = cells_that_fit() };

	printf("%s: %zu slab%s", TEXT(cache), map->message.n_slabs, plural(map->message.n_slabs));
	if (map->from)
		printf(" from %" PRIu64 " on", map->from);
	printf(", %" PRIu64 " of %" PRIu64 " objects in use%s\n", map->used, map->objects,
	       map->cut ? "; more slabs follow" : "");
	if (!map->message.n_slabs)
		return;
	if (map_is_detailed(map)) {
		putchar('\n');
		for (size_t at = 0; at < map->message.n_slabs && !ferror(stdout); at++)
			slab_draw(&pen, map, at);
	} else {
		overview_draw(&pen, map);
	}
	legend_draw(&pen, map);
}

int map_run(struct session *session, struct failure *failure)
{
	const struct arguments *arguments = &session->arguments;
	const char *cache = arguments->operands[0];
	bool color;
	__attribute__((cleanup(map_deinit))) struct map map = {
		.limit = UINT64_MAX,
		.full = arguments->options[OPTION_FULL] || session->json,
		.message = { PROTOBUF_C_MESSAGE_INIT(&slubd__slab_map__descriptor),
			     .cache = (char *)cache },
	};

	if (text_wants_color(arguments, &color, failure) ||
	    option_number(arguments, OPTION_FROM, 0, &map.from, failure) ||
	    option_number(arguments, OPTION_LIMIT, 1, &map.limit, failure))
		return EXIT_USAGE;

	int error = map_fetch(&map, session, cache, failure);

	if (error)
		return error;
	if (session->json) {
		json_begin(stdout, &map.message.base, CHOICES("cache", "holders", "slabs"));
		printf(",\"more\":%s}\n", map.cut ? "true" : "false");
	} else {
		map_draw(&map, cache, color);
	}
	return 0;
}

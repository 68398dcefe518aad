#include "tests/fault/soak/load.h"

#include <poll.h>

enum {
	/* Only survivors receive from the last lane, so whatever was sent there must arrive. */
	SURE_LANE = 2,
	LANES,
	CAPACITY = 12,
	FILE_SLOTS = 256,
	MANY_SHEETS = 200, /* more than a client frees by itself */
	CROWD_STAY = 200,  /* steps, on average, before one of the crowd reconnects */
	/* A record is number:56 | these. */
	PROMISED = 1 << LANES,
	RECORD_SHIFT = 8,
};

struct letter {
	uint64_t number;
	uint32_t size;
	uint32_t lanes;	 /* a bit for each that its writer tried */
	uint64_t sheets; /* the offset of the first, if the letter is a group's root */
	char text[];
};

/* A member of a letter or of the file. */
struct sheet {
	uint64_t next;
	uint64_t size;
	char text[];
};

/* Of the process. Two threads that race open a lane twice. */
static slub_channel *lanes[LANES];

static unsigned roll(struct load *load, unsigned limit)
{
	return (unsigned)random_below(&load->random, limit);
}

static slub_channel *lane_open(slub_heap *heap, unsigned lane)
{
	slub_channel *channel =
		slub_channel_open(heap, (char[]){ (char)('a' + lane), 0 }, CAPACITY);

	expect_call(channel);
	return channel;
}

static slub_channel *lane_get(const struct load *load, unsigned lane)
{
	if (!load_acquire(&lanes[lane]))
		store_release(&lanes[lane], lane_open(load->heap, lane));
	return load_acquire(&lanes[lane]);
}

static void record_verify(uint64_t record)
{
	expect(!(record & PROMISED) || record & 1 << SURE_LANE, "letter %ju is lost",
	       (uintmax_t)record >> RECORD_SHIFT);
}

/* Returns the earlier flags, or 0 if a later letter has the record. */
static uint64_t record_mark(uint64_t number, uint64_t flag)
{
	uint64_t *record = &board->records[number % ARRAY_SIZE(board->records)];
	uint64_t seen = load_ordered(record);

	while (seen >> RECORD_SHIFT == number)
		if (compare_swap(record, &seen, seen | flag))
			return seen;
	return 0;
}

/* Returns NULL after a shortage, or if the root has been freed and is only held. */
static struct sheet *sheet_new(struct load *load, void *root, uint64_t stamp)
{
	size_t size = 1 + roll(load, roll(load, 16) ? 100 : 2000);
	struct sheet *sheet = slub_alloc_in(load->heap, root, sizeof(*sheet) + size, 0, 0);

	if (!sheet) {
		expect_call(shortage_note(errno) || errno == EPERM);
		return NULL;
	}
	*sheet = (struct sheet){ .size = size };
	stamp_write(sheet->text, size, stamp);
	return sheet;
}

static void sheets_verify(slub_heap *heap, uint64_t first, uint64_t stamp)
{
	for (const struct sheet *sheet = slub_at(heap, first); sheet;
	     sheet = slub_at(heap, sheet->next)) {
		bool whole = slub_usable_size(heap, sheet) >= sizeof(*sheet) + sheet->size &&
			     stamp_holds(sheet->text, sheet->size, stamp);

		if (!whole)
			board_add(two_owners, 1);
		expect(whole, "a member of %ju was freed or reused before its root",
		       (uintmax_t)stamp);
	}
}

static void letter_enclose(struct load *load, struct letter *letter, unsigned count)
{
	for (struct sheet *sheet; count-- && (sheet = sheet_new(load, letter, letter->number));) {
		sheet->next = letter->sheets;
		letter->sheets = slub_offset_of(load->heap, sheet);
	}
}

static struct letter *letter_new(struct load *load, uint32_t lanes_tried)
{
	uint32_t size = (uint32_t)(roll(load, 200) ? 1 + roll(load, 2000) : 300 * KIB);
	unsigned flags = (load->immortal && !roll(load, 4) ? SLUB_PERSIST : 0) |
			 (roll(load, 4) ? 0 : SLUB_GROUP);
	struct letter *letter = slub_alloc(load->heap, sizeof(*letter) + size, flags);

	if (!letter) {
		expect_call(shortage_note(errno));
		return NULL;
	}
	*letter = (struct letter){ board_add(letters, 1), size, lanes_tried, 0 };
	if (flags & SLUB_GROUP)
		letter_enclose(load, letter, roll(load, roll(load, 32) ? 4 : MANY_SHEETS));
	stamp_write(letter->text, size, letter->number);
	record_verify(exchange(&board->records[letter->number % ARRAY_SIZE(board->records)],
			       letter->number << RECORD_SHIFT));
	return letter;
}

static void letter_verify(slub_heap *heap, const struct letter *letter, uint64_t number)
{
	bool whole = letter->number == number && stamp_holds(letter->text, letter->size, number);

	if (!whole)
		board_add(two_owners, 1);
	expect(whole, "letter %ju was reused while it was being read", (uintmax_t)number);
	sheets_verify(heap, letter->sheets, number);
}

/* Some calls sleep, so that kills and stops also meet wakers and those who have been woken. */
static int timeout_roll(struct load *load)
{
	return !roll(load, 100);
}

static bool lane_is_readable(slub_channel *channel, int timeout_ms)
{
	struct pollfd watch = { slub_channel_fd(channel), POLLIN, 0 };

	expect_call(watch.fd >= 0);
	return poll(&watch, 1, timeout_ms) > 0;
}

static void letter_send(struct load *load, struct letter *letter, unsigned lane)
{
	uint64_t number = letter->number;
	int error = slub_send(lane_get(load, lane), letter, letter->size, timeout_roll(load));

	expect_call(!error ||
		    ((error == -EAGAIN || error == -ETIMEDOUT) && !slub_free(load->heap, letter)));
	if (!error && lane == SURE_LANE)
		record_mark(number, PROMISED);
}

static struct letter *letter_receive(slub_heap *heap, slub_channel *channel, unsigned lane,
				     int timeout_ms)
{
	size_t length;
	struct letter *letter = slub_receive(channel, &length, timeout_ms);

	if (!letter) {
		expect_call(errno == (timeout_ms ? ETIMEDOUT : EAGAIN));
		return NULL;
	}
	expect(length == letter->size, "a letter of %u bytes came as one of %zu", letter->size,
	       length);
	letter_verify(heap, letter, letter->number);
	expect(!(record_mark(letter->number, 1U << lane) & 1U << lane), "letter %ju arrived twice",
	       (uintmax_t)letter->number);
	board_add(deliveries, 1);
	return letter;
}

static void reading_end(struct reading *reading)
{
	if (!reading->letter)
		return;
	letter_verify(reading->heap, reading->letter, reading->number);
	expect_call(!(reading->ref ? slub_release(reading->heap, reading->ref)
				   : slub_free(reading->heap, reading->letter)));
	reading->letter = NULL;
}

static void reading_begin(struct load *load, struct letter *letter, slub_ref ref)
{
	struct reading *reading = &load->readings[roll(load, READINGS)];

	reading_end(reading);
	*reading = (struct reading){ load->heap, letter, letter->number, ref };
}

static void step_send(struct load *load)
{
	unsigned lane = roll(load, LANES);
	struct letter *letter = letter_new(load, 1U << lane);

	if (letter)
		letter_send(load, letter, lane);
}

static void step_broadcast(struct load *load)
{
	struct slub_delivery to[LANES];
	unsigned count = 1 + roll(load, LANES);
	struct letter *letter = letter_new(load, (1U << count) - 1);

	if (!letter)
		return;

	uint64_t number = letter->number;

	for (unsigned lane = 0; lane < count; lane++)
		to[lane] = (struct slub_delivery){ .channel = lane_get(load, lane) };
	expect_call(!slub_broadcast(load->heap, letter, letter->size, to, count));
	if (count > SURE_LANE && !to[SURE_LANE].result)
		record_mark(number, PROMISED);
}

/* Only the first lane's receiver sends on, so that no letter enters a lane twice. */
static void step_receive(struct load *load)
{
	unsigned lane = load->immortal ? SURE_LANE : roll(load, SURE_LANE);
	unsigned onward = 1 + roll(load, LANES - 1);

	if (!roll(load, 300))
		lane_is_readable(lane_get(load, lane), 1);

	struct letter *letter =
		letter_receive(load->heap, lane_get(load, lane), lane, timeout_roll(load));

	if (letter && !lane && !(letter->lanes & 1U << onward))
		letter_send(load, letter, onward);
	else if (letter)
		reading_begin(load, letter, 0);
}

/* A notice is a letter that anyone may hold, and that goes with its writer or its replacement. */
static void step_post_notice(struct load *load)
{
	struct letter *letter = load->immortal ? NULL : letter_new(load, 0);
	slub_ref old = letter ? exchange(&board->notices[roll(load, NOTICES)],
					 slub_ref_of(load->heap, letter))
			      : 0;
	int error = old ? slub_free_ref(load->heap, old) : 0;

	expect_call(!error || error == -ESTALE);
}

static void step_hold(struct load *load)
{
	slub_ref ref = load_ordered(&board->notices[roll(load, NOTICES)]);
	struct letter *letter = ref ? slub_hold(load->heap, ref) : NULL;

	expect_call(letter || !ref || errno == ESTALE);
	if (letter)
		reading_begin(load, letter, ref);
}

/* Most of the crowd hold nothing, and are evicted until they hold again. Some leave with a hold. */
static void step_crowd(struct load *load)
{
	struct reading *reading = &load->crowd[roll(load, CROWD)];
	slub_ref ref = load_ordered(&board->notices[roll(load, NOTICES)]);

	if (!roll(load, CROWD_STAY)) {
		slub_disconnect(reading->heap);
		*reading = (struct reading){ 0 };
	}
	reading->heap = reading->heap ?: load->connect();
	reading_end(reading);
	reading->ref = ref;
	reading->letter = ref ? slub_hold(reading->heap, ref) : NULL;
	expect_call(reading->letter || !ref || errno == ESTALE);
	if (reading->letter)
		reading->number = reading->letter->number;
	if (roll(load, 4))
		reading_end(reading);
}

/* Only a survivor replaces the file, since a kill could leave a persistent root that nothing names.
 */
static void file_replace(struct load *load)
{
	void *root =
		slub_calloc(load->heap, FILE_SLOTS, sizeof(uint64_t), SLUB_GROUP | SLUB_PERSIST);
	slub_ref next = root ? slub_ref_of(load->heap, root) : 0;
	slub_ref old = 0;

	/* A holder's free is refused once the root has gone, and debugging reports that as a fault.
	 * So a debugged file stays for the whole phase. */
	if (!board->is_debugged)
		old = exchange(&board->file, next);
	else if (!compare_swap(&board->file, &(slub_ref){ 0 }, next))
		old = next;
	expect_call(root || shortage_note(errno));
	expect_call(!old || !slub_free_ref(load->heap, old));
}

/* Any number of holders swap members of the file at once. */
static void step_file(struct load *load)
{
	slub_ref ref = load_ordered(&board->file);
	uint64_t *slots = ref ? slub_hold(load->heap, ref) : NULL;
	struct sheet *sheet = slots ? sheet_new(load, slots, ref) : NULL;
	uint64_t old =
		sheet ? exchange(&slots[roll(load, FILE_SLOTS)], slub_offset_of(load->heap, sheet))
		      : 0;

	sheets_verify(load->heap, old, ref);

	int error = slub_free(load->heap, slub_at(load->heap, old));

	expect_call(!error || (error == -EPERM && !slub_peek(load->heap, ref)));
	expect_call(!slots || !slub_release(load->heap, ref));
	if (load->immortal && (!ref || !roll(load, 200)))
		file_replace(load);
}

/* A channel that is destroyed with messages in it, while others send and receive. */
static void step_brief_channel(struct load *load)
{
	struct slub_delivery to = { .channel = lane_open(load->heap, LANES) };
	struct letter *letter = letter_new(load, 0);

	expect_call(!letter || !slub_broadcast(load->heap, letter, 0, &to, 1));
	letter = letter_new(load, 0);
	expect_call(!letter || !slub_send(to.channel, letter, 0, 0) ||
		    !slub_free(load->heap, letter));
	letter = roll(load, 2) ? slub_receive(to.channel, NULL, 0) : NULL;
	if (letter) {
		letter_verify(load->heap, letter, letter->number);
		expect_call(!slub_free(load->heap, letter));
	}
	if (roll(load, 2))
		expect_call(!slub_channel_destroy(to.channel));
	else
		slub_channel_close(to.channel);
}

void post_step(struct load *load)
{
	static void (*const steps[])(struct load * load) = {
		step_send,    step_broadcast,	step_receive, step_receive,
		step_receive, step_post_notice, step_hold,    step_file,
	};

	if (load->connect && roll(load, 2))
		step_crowd(load);
	else if (roll(load, 400))
		steps[roll(load, ARRAY_SIZE(steps))](load);
	else
		step_brief_channel(load);
}

void post_finish(struct load *load)
{
	for (size_t at = 0; at < READINGS; at++)
		reading_end(&load->readings[at]);
	for (size_t at = 0; at < CROWD; at++) {
		reading_end(&load->crowd[at]);
		slub_disconnect(load->crowd[at].heap);
	}
}

void post_audit(slub_heap *heap)
{
	for (unsigned lane = 0; lane < LANES; lane++) {
		slub_channel *channel = lane_open(heap, lane);

		for (struct letter *letter; (letter = letter_receive(heap, channel, lane, 0));)
			expect_call(!slub_free(heap, letter));
		expect(!lane_is_readable(channel, 0), "lane %u is readable though empty", lane);
		expect_call(!slub_send(channel, slub_alloc(heap, 1, 0), 1, 0));
		expect(lane_is_readable(channel, PATIENCE / MILLISECOND), "lane %u wakes nobody",
		       lane);
		expect_call(!slub_free(heap, slub_receive(channel, NULL, 0)));
	}
	expect_call(!slub_channel_destroy(lane_open(heap, LANES)));
	expect_call(!board->file || !slub_free_ref(heap, exchange(&board->file, 0)));
	for (size_t at = 0; at < ARRAY_SIZE(board->records); at++)
		record_verify(board->records[at]);
}

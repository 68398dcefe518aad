#include "daemon/heap/state.h"

#include <errno.h>

static uint64_t unused_bytes(const struct heap *heap)
{
	return heap->constants->format.regions[SHM_REGION_SLABS].count * sizeof(uint32_t);
}

/* Where the arena's next run goes. One that starts at or after `chunk_end` opens a chunk. */
static uint64_t run_place(const struct runs *runs, uint32_t arena, uint32_t lines)
{
	const struct run_supply *supply = &runs->supplies[arena];

	if (supply->next_word + (uint64_t)lines * SHM_LINE_WORDS <= supply->end_word)
		return supply->next_word;
	/* Word 0 is unused. */
	return MAX(runs->chunk_end, SHM_LINE_WORDS);
}

static void run_account(struct runs *runs, const struct ledger_run *run)
{
	struct run_supply *supply = &runs->supplies[run->arena];

	if (run->first_word >= runs->chunk_end) {
		runs->chunk_end += runs->chunk_words;
		supply->end_word = runs->chunk_end;
	}
	supply->next_word = run->first_word + (uint64_t)run->lines * SHM_LINE_WORDS;
	runs->count++;
}

/* Backs the next chunk of words. One that is `fresh` has no pages yet. */
static int chunk_back(struct heap *heap, const struct arena *arena, bool fresh)
{
	const struct shm_region *words = &heap->constants->format.regions[SHM_REGION_WORDS];
	uint64_t first = heap->limits.words;
	uint64_t end = first + heap->runs.chunk_words;
	uint64_t offset = words->offset + first * words->stride;
	int fd = heap->files.fds[FILE_CONTROL];
	bool huge = fresh && heap->runs.chunk_words == RUN_HUGE_CHUNK &&
		    arena->page_kind != PAGES_SMALL;

	if (metadata_table_reach(&heap->regions[SHM_REGION_LINES], end / SHM_LINE_WORDS) ||
	    (huge ? metadata_back_huge(&heap->metadata, fd, offset, &heap->view.words[first],
				       arena->node)
		  : metadata_back(&heap->metadata, fd, offset, (end - first) * words->stride,
				  (int)arena->node)))
		return -ENOMEM;
	store_release(&heap->limits.words, end);
	return 0;
}

/* Where no chunk has a node or a huge page of its own, a small heap backs only what it uses. */
static int words_back(struct heap *heap, uint64_t end)
{
	if (metadata_table_reach(&heap->regions[SHM_REGION_LINES], end / SHM_LINE_WORDS) ||
	    metadata_table_reach(&heap->regions[SHM_REGION_WORDS], end))
		return -ENOMEM;
	store_release(&heap->limits.words, MAX(heap->limits.words, end));
	return 0;
}

static int run_back(struct heap *heap, uint32_t id, const struct ledger_run *run)
{
	if (metadata_table_reach(&heap->regions[SHM_REGION_SLABS], (uint64_t)id + 1))
		return -ENOMEM;
	if (heap->arenas.count == 1 && heap->runs.chunk_words == RUN_SMALL_CHUNK)
		return words_back(heap, run->first_word + (uint64_t)run->lines * SHM_LINE_WORDS);
	if (run->first_word < heap->limits.words)
		return 0;
	return chunk_back(heap, &heap->arenas.all[run->arena], id == heap->runs.count);
}

/* Word 0 is backed from the start, and so on some node. Where there are several, its chunk is the
 * first arena's, whichever grows first. */
static int word_0_back(struct heap *heap)
{
	bool fresh = heap->runs.count == 1;

	if (heap->arenas.count > 1)
		return chunk_back(heap, &heap->arenas.all[0], fresh);
	return fresh ? metadata_table_reach(&heap->regions[SHM_REGION_WORDS], 1) : 0;
}

static void run_show(struct heap *heap, uint32_t id, const struct ledger_run *run)
{
	struct shm_slab *slab = &heap->view.slabs[id];

	if (!ledger_is_used(&heap->ledger, LEDGER_SLABS, id)) {
		store_relaxed(&slab->frozen_by, SHM_FROZEN_BY_DAEMON);
		store_relaxed(&slab->serial, 0);
	}
	store_relaxed(&slab->first_word, run->first_word);
	for (uint32_t line = 0; line < run->lines; line++)
		store_relaxed(&heap->view.lines[run->first_word / SHM_LINE_WORDS + line], id);
}

static bool run_fits(const struct heap *heap, uint64_t first_word)
{
	return first_word < heap->runs.chunk_end ||
	       heap->runs.chunk_end + heap->runs.chunk_words <=
		       heap->constants->format.regions[SHM_REGION_WORDS].count;
}

int runs_load(struct heap *heap, struct failure *failure)
{
	struct runs *runs = &heap->runs;
	uint32_t count = ledger_get(&heap->ledger, LEDGER_RUNS);

	runs->count = 1;
	runs->chunk_words = heap->constants->chunk_words;
	if (heap->arenas.count > 1) {
		runs->chunk_end = runs->chunk_words;
		runs->supplies[0].next_word = SHM_LINE_WORDS;
		runs->supplies[0].end_word = runs->chunk_end;
	}
	runs->next_unused = sparse_new(unused_bytes(heap));
	if (!runs->next_unused)
		return fail_metadata(failure);
	for (uint32_t id = 1; id < count; id++) {
		struct ledger_run run;
		enum ledger_state state = ledger_read(&heap->ledger, LEDGER_RUNS, id, &run);

		if (state == LEDGER_UNUSED && id + 1 == count)
			break;
		if (state != LEDGER_LIVE || run.arena >= heap->arenas.count || !run.lines ||
		    run.lines > RUN_MAX_LINES || !run_fits(heap, run.first_word) ||
		    run.first_word != run_place(runs, run.arena, run.lines) ||
		    id >= ledger_get(&heap->ledger, LEDGER_SLABS))
			return fail_record(failure, "run", id);
		run_account(runs, &run);
	}
	for (uint32_t id = runs->count; --id;)
		if (!ledger_is_used(&heap->ledger, LEDGER_SLABS, id))
			run_give(heap, id);
	return 0;
}

int runs_restore(struct heap *heap)
{
	/* Blank hints lead to word 0, and an active slab of 0 to descriptor 0. */
	if (metadata_table_reach(&heap->regions[SHM_REGION_SLABS], 1) || word_0_back(heap))
		return -ENOMEM;
	for (uint32_t id = 1; id < heap->runs.count; id++) {
		const struct ledger_run *run = ledger_at(&heap->ledger, LEDGER_RUNS, id);

		if (run_back(heap, id, run))
			return -ENOMEM;
		run_show(heap, id, run);
	}
	heap_raise_limit(heap, words, heap->limits.words);
	return 0;
}

void runs_deinit(struct heap *heap)
{
	if (heap->runs.next_unused)
		sparse_free(heap->runs.next_unused, unused_bytes(heap));
}

static int run_new(struct heap *heap, uint32_t arena, uint32_t lines, uint32_t *idp,
		   struct failure *failure)
{
	uint32_t id = heap->runs.count;
	uint64_t first_word = run_place(&heap->runs, arena, lines);
	struct ledger_run run = { .first_word = (uint32_t)first_word,
				  .lines = (uint16_t)lines,
				  .arena = (uint16_t)arena };

	if (!run_fits(heap, first_word))
		return shortage_fail_table(failure, -ENOMEM, "state words");
	if (id == heap->regions[SHM_REGION_SLABS].region.count)
		return shortage_fail_table(failure, -ENOMEM, "slab descriptors");
	if (run_back(heap, id, &run))
		return fail_metadata(failure);
	heap_raise_limit(heap, words, heap->limits.words);
	if (ledger_reserve(&heap->ledger, LEDGER_SLABS, id) ||
	    ledger_reserve(&heap->ledger, LEDGER_RUNS, id))
		return fail_metadata(failure);
	ledger_commit(&heap->ledger, LEDGER_RUNS, id, &run, LEDGER_LIVE);
	run_account(&heap->runs, &run);
	run_show(heap, id, &run);
	*idp = id;
	return 0;
}

static uint32_t run_reuse(struct runs *runs, uint32_t arena, uint32_t lines, uint32_t most_lines)
{
	for (; lines <= MIN(most_lines, RUN_MAX_LINES); lines++) {
		uint32_t *top = &runs->supplies[arena].unused[lines];
		uint32_t id = *top;

		if (id) {
			*top = runs->next_unused[id];
			runs->unused_lines -= lines;
			return id;
		}
	}
	return 0;
}

/* Whether a table is filling up, or more words lie unused than 64-byte objects would need in all
 * the blocks that the arena has ever had. */
static bool runs_pile_up(const struct heap *heap, uint32_t arena)
{
	const struct runs *runs = &heap->runs;
	uint64_t peak =
		(uint64_t)heap->arenas.all[arena].block_end * heap->arenas.count * SHM_BLOCK_SIZE;

	return runs->count > heap->regions[SHM_REGION_SLABS].region.count / 4 ||
	       runs->chunk_end > heap->regions[SHM_REGION_WORDS].region.count / 4 ||
	       runs->unused_lines * SHM_LINE_WORDS > peak / 64;
}

/* A run keeps its length for ever, so slabs of ever more objects would each leave a heap's worth of
 * runs behind. Once runs pile up, new ones come in only ten lengths, and any longer one is used
 * first, unless each of its words would need a side record. */
int run_take(struct heap *heap, uint32_t arena, uint32_t objects, bool has_sides, uint32_t *id,
	     struct failure *failure)
{
	uint32_t lines = (uint32_t)div_round_up(objects, SHM_LINE_WORDS);
	bool thrifty = runs_pile_up(heap, arena);

	*id = run_reuse(&heap->runs, arena, lines,
			thrifty && !has_sides ? RUN_MAX_LINES : 2 * lines);
	if (*id ||
	    !run_new(heap, arena, thrifty ? UINT32_C(1) << log2_ceil(lines) : lines, id, failure))
		return 0;
	*id = run_reuse(&heap->runs, arena, lines, RUN_MAX_LINES);
	return *id ? 0 : -ENOMEM;
}

void run_give(struct heap *heap, uint32_t id)
{
	const struct ledger_run *run = ledger_at(&heap->ledger, LEDGER_RUNS, id);
	uint32_t *top = &heap->runs.supplies[run->arena].unused[run->lines];

	heap->runs.next_unused[id] = *top;
	*top = id;
	heap->runs.unused_lines += run->lines;
}

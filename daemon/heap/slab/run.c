#include "daemon/heap/slab/slabs.h"

#include <errno.h>

/* Returns the first word of the arena's next run. A run at or after `chunk_end` opens a new
 * chunk. */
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

/* Backs the next chunk of state words. `fresh` says that the chunk has no pages yet. */
static int chunk_back(struct slabs *slabs, const struct arena *arena, bool fresh)
{
	const struct shm_region *words =
		&slabs->storage->constants->format.regions[SHM_REGION_WORDS];
	uint64_t first = slabs->storage->limits.words;
	uint64_t end = first + slabs->runs.chunk_words;
	uint64_t offset = words->offset + first * words->stride;
	int fd = slabs->storage->files.fds[FILE_CONTROL];
	bool huge = fresh && slabs->runs.chunk_words == RUN_HUGE_CHUNK &&
		    arena->page_kind != PAGES_SMALL;

	if (storage_back(slabs->storage, SHM_REGION_LINES, end / SHM_LINE_WORDS) ||
	    storage_back_footprints(slabs->storage, 0, end) ||
	    (huge ? metadata_back_huge(&slabs->storage->metadata, fd, offset,
				       &slabs->view->words[first], arena->node)
		  : storage_back_range(slabs->storage, offset, (end - first) * words->stride,
				       (int)arena->node)))
		return -ENOMEM;
	store_release(&slabs->storage->limits.words, end);
	return 0;
}

/* Backs the words up to `end`. A small heap with one arena uses this instead of backing whole
 * chunks, because its chunks need neither a particular node nor a huge page. */
static int words_back(struct slabs *slabs, uint64_t end)
{
	if (storage_back(slabs->storage, SHM_REGION_LINES, end / SHM_LINE_WORDS) ||
	    storage_back_footprints(slabs->storage, 0, end) ||
	    storage_back(slabs->storage, SHM_REGION_WORDS, end))
		return -ENOMEM;
	store_release(&slabs->storage->limits.words, MAX(slabs->storage->limits.words, end));
	return 0;
}

static int run_back(struct slabs *slabs, uint32_t id, const struct ledger_run *run)
{
	if (storage_back(slabs->storage, SHM_REGION_SLABS, (uint64_t)id + 1))
		return -ENOMEM;
	if (slabs->arenas->count == 1 && slabs->runs.chunk_words == RUN_SMALL_CHUNK)
		return words_back(slabs, run->first_word + (uint64_t)run->lines * SHM_LINE_WORDS);
	if (run->first_word < slabs->storage->limits.words)
		return 0;
	return chunk_back(slabs, &slabs->arenas->all[run->arena], id == slabs->runs.count);
}

/* Word 0 must be backed from the start, which puts its page on some node. With several arenas, its
 * chunk therefore belongs to arena 0, whichever arena grows first. */
static int word_0_back(struct slabs *slabs)
{
	bool fresh = slabs->runs.count == 1;

	if (slabs->arenas->count > 1)
		return chunk_back(slabs, &slabs->arenas->all[0], fresh);
	return fresh ? storage_back(slabs->storage, SHM_REGION_WORDS, 1) : 0;
}

static void run_show(struct slabs *slabs, uint32_t id, const struct ledger_run *run)
{
	struct shm_slab *slab = &slabs->view->slabs[id];

	if (!ledger_is_used(slabs->ledger, LEDGER_SLABS, id)) {
		store_relaxed(&slab->frozen_by, SHM_FROZEN_BY_DAEMON);
		store_relaxed(&slab->serial, 0);
	}
	store_relaxed(&slab->first_word, run->first_word);
	for (uint32_t line = 0; line < run->lines; line++)
		store_relaxed(&slabs->view->lines[run->first_word / SHM_LINE_WORDS + line], id);
}

static bool run_fits(const struct slabs *slabs, uint64_t first_word)
{
	return first_word < slabs->runs.chunk_end ||
	       slabs->runs.chunk_end + slabs->runs.chunk_words <=
		       storage_capacity(slabs->storage, SHM_REGION_WORDS);
}

int runs_load(struct slabs *slabs, struct failure *failure)
{
	struct runs *runs = &slabs->runs;
	uint32_t count = ledger_appended(slabs->ledger, LEDGER_RUNS);

	runs->count = 1;
	runs->chunk_words = slabs->storage->constants->chunk_words;
	if (slabs->arenas->count > 1) {
		runs->chunk_end = runs->chunk_words;
		runs->supplies[0].next_word = SHM_LINE_WORDS;
		runs->supplies[0].end_word = runs->chunk_end;
	}
	runs->next_unused =
		sparse_new(storage_capacity(slabs->storage, SHM_REGION_SLABS), sizeof(uint32_t));
	if (!runs->next_unused)
		return fail_metadata(failure);
	for (uint32_t id = 1; id < count; id++) {
		struct ledger_run run;

		if (ledger_read(slabs->ledger, LEDGER_RUNS, id, &run) != LEDGER_LIVE ||
		    run.arena >= slabs->arenas->count || !run.lines || run.lines > RUN_MAX_LINES ||
		    !run_fits(slabs, run.first_word) ||
		    run.first_word != run_place(runs, run.arena, run.lines) ||
		    id >= ledger_get(slabs->ledger, LEDGER_SLABS))
			return fail_record(failure, "run", id);
		run_account(runs, &run);
	}
	for (uint32_t id = runs->count; --id;)
		if (!ledger_is_used(slabs->ledger, LEDGER_SLABS, id))
			run_give(slabs, id);
	return 0;
}

int runs_restore(struct slabs *slabs)
{
	/* A zeroed hint makes clients read word 0, and an `active_slab` of 0 descriptor 0. */
	if (storage_back(slabs->storage, SHM_REGION_SLABS, 1) || word_0_back(slabs))
		return -ENOMEM;
	for (uint32_t id = 1; id < slabs->runs.count; id++) {
		const struct ledger_run *run = ledger_at(slabs->ledger, LEDGER_RUNS, id);

		if (run_back(slabs, id, run))
			return -ENOMEM;
		run_show(slabs, id, run);
	}
	storage_raise_limit(slabs->storage, words, slabs->storage->limits.words);
	return 0;
}

static int run_new(struct slabs *slabs, uint32_t arena, uint32_t lines, uint32_t *idp,
		   struct failure *failure)
{
	uint32_t id = slabs->runs.count;
	uint64_t first_word = run_place(&slabs->runs, arena, lines);
	struct ledger_run run = { .first_word = (uint32_t)first_word,
				  .lines = (uint16_t)lines,
				  .arena = (uint16_t)arena };

	if (!run_fits(slabs, first_word))
		return shortage_fail_table(failure, -ENOMEM, "state words");
	if (id == storage_capacity(slabs->storage, SHM_REGION_SLABS))
		return shortage_fail_table(failure, -ENOMEM, "slab descriptors");
	if (run_back(slabs, id, &run))
		return fail_metadata(failure);
	storage_raise_limit(slabs->storage, words, slabs->storage->limits.words);
	if (ledger_reserve(slabs->ledger, LEDGER_SLABS, id) ||
	    ledger_reserve(slabs->ledger, LEDGER_RUNS, id))
		return fail_metadata(failure);
	ledger_commit(slabs->ledger, LEDGER_RUNS, id, &run, LEDGER_LIVE);
	run_account(&slabs->runs, &run);
	run_show(slabs, id, &run);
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

/* Returns whether the descriptor or word table is over a quarter full, or more words are unused
 * than 64-byte objects would need in the most blocks that the arena has had at once. */
static bool runs_pile_up(const struct slabs *slabs, uint32_t arena)
{
	const struct runs *runs = &slabs->runs;
	uint64_t peak = (uint64_t)slabs->arenas->all[arena].most_backed_blocks *
			slabs->arenas->count * SHM_BLOCK_SIZE;

	return runs->count > storage_capacity(slabs->storage, SHM_REGION_SLABS) / 4 ||
	       runs->chunk_end > storage_capacity(slabs->storage, SHM_REGION_WORDS) / 4 ||
	       runs->unused_lines * SHM_LINE_WORDS > peak / 64;
}

/* A run never changes its length, so slabs with ever more objects would each leave a heap's worth
 * of unused runs behind. Once runs pile up, the lengths of new ones are powers of two, and any
 * longer run is reused first, unless each of its words would need a side record. */
int run_take(struct slabs *slabs, uint32_t arena, uint32_t objects, bool has_sides, uint32_t *id,
	     struct failure *failure)
{
	uint32_t lines = (uint32_t)div_round_up(objects, SHM_LINE_WORDS);
	bool thrifty = runs_pile_up(slabs, arena);

	*id = run_reuse(&slabs->runs, arena, lines,
			thrifty && !has_sides ? RUN_MAX_LINES : 2 * lines);
	if (*id ||
	    !run_new(slabs, arena, thrifty ? UINT32_C(1) << log2_ceil(lines) : lines, id, failure))
		return 0;
	*id = run_reuse(&slabs->runs, arena, lines, RUN_MAX_LINES);
	return *id ? 0 : -ENOMEM;
}

void run_give(struct slabs *slabs, uint32_t id)
{
	const struct ledger_run *run = ledger_at(slabs->ledger, LEDGER_RUNS, id);
	uint32_t *top = &slabs->runs.supplies[run->arena].unused[run->lines];

	slabs->runs.next_unused[id] = *top;
	*top = id;
	slabs->runs.unused_lines += run->lines;
}

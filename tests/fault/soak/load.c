#include "tests/fault/soak/load.h"

#include "tests/fault/soak/account.h"

/* Yields the result of a call that may change another client's account. */
#define TRANSFER(load, call)                                          \
	({                                                            \
		board_add(seats[(load)->seat].transfers, 1);          \
		__auto_type result = (call);                          \
		board_add(seats[(load)->seat].transfers, UINT32_MAX); \
		result;                                               \
	})

#define CONSTRUCTED UINT64_C(0xc0de)

enum {
	CONSTRUCTED_SIZE = 24,
	MAX_BULK = 96,
	MAX_SHEAF = 24,
	RESERVED_CACHE = 6,
	MAX_RESERVE = 1000,
};

static void construct(void *object)
{
	stamp_write(object, CONSTRUCTED_SIZE, CONSTRUCTED);
}

struct cache_kind {
	const char *name;
	size_t size;
	unsigned flags;
	void (*constructor)(void *object);
};

static const struct cache_kind brief[] = {
	{ "brief-24", 24, 0, NULL },
	{ "brief-192", 192, 0, NULL },
	{ "brief-1536", 1536, 0, NULL },
	{ "brief-12k", 12288, 0, NULL },
	/* These two share a cache that goes with the last of them. */
	{ "brief-merged-260", 260, SLUB_MERGE, NULL },
	{ "brief-merged-272", 272, SLUB_MERGE, NULL },
	{ "brief-dma", 1000, SLUB_DMA, NULL },
};

static const struct cache_kind lasting[LASTING_CACHES] = {
	{ "plain-40", 40, 0, NULL },
	{ "plain-3000", 3000, SLUB_HWCACHE_ALIGN, NULL },
	{ "built-24", CONSTRUCTED_SIZE, 0, construct },
	{ "built-700", 700, 0, construct },
	{ "merged-36", 36, SLUB_MERGE, NULL },
	{ "merged-48", 48, SLUB_MERGE, NULL },
	[RESERVED_CACHE] = { "reserved-200", 200, 0, NULL },
	{ "dma-512", 512, SLUB_DMA, NULL },
};

static unsigned roll(struct load *load, unsigned limit)
{
	return (unsigned)random_below(&load->random, limit);
}

static uint64_t *claim_find(const struct load *load, const void *object, uint64_t *claim)
{
	uint64_t place = slub_offset_of(load->heap, object) / 8;

	expect_call(place);
	*claim = place << 32 | load->life;
	return &board->claims[random_next(&place) >> (64 - CLAIM_BITS)];
}

/* A claim that loses its place to another address only goes unchecked; the stamp remains. */
static void claim(const struct load *load, const void *object)
{
	uint64_t mine;
	uint64_t *entry = claim_find(load, object, &mine);
	uint64_t other = exchange(entry, mine);
	uint32_t life = (uint32_t)other;
	bool shared =
		other >> 32 == mine >> 32 && load_ordered(&board->seats[life % SEATS].life) == life;

	if (shared)
		board_add(two_owners, 1);
	expect(!shared, "clients %u and %u both own the object at offset %ju", life, load->life,
	       (uintmax_t)(mine >> 32) * 8);
}

static void unclaim(const struct load *load, const void *object)
{
	uint64_t mine;
	uint64_t *entry = claim_find(load, object, &mine);

	compare_swap(entry, &mine, 0);
}

static void stamp_verify(const void *object, size_t size, uint64_t stamp)
{
	bool holds = stamp_holds(object, size, stamp);

	if (!holds)
		board_add(two_owners, 1);
	expect(holds, "someone else has written to the object of %zu bytes at %p", size, object);
}

static bool has_constructor(const struct hand *hand)
{
	return hand->cache && lasting[hand->cache - 1].constructor;
}

static void hand_fill(struct load *load, struct hand *hand, void *object, size_t size,
		      unsigned cache)
{
	*hand = (struct hand){ object, size, random_next(&load->random), cache };
	claim(load, object);
	expect_call(slub_usable_size(load->heap, object) >= size);
	expect(!has_constructor(hand) || stamp_holds(object, CONSTRUCTED_SIZE, CONSTRUCTED),
	       "an object of %s is not constructed", lasting[cache - 1].name);
	stamp_write(object, size, hand->stamp);
}

/* Returns the object, ready to be freed or handed on. */
static void *hand_open(struct load *load, struct hand *hand)
{
	void *object = hand->object;

	stamp_verify(object, hand->size, hand->stamp);
	if (has_constructor(hand))
		construct(object);
	unclaim(load, object);
	hand->object = NULL;
	return object;
}

static void hand_free(struct load *load, struct hand *hand)
{
	if (hand->object && hand->cache)
		expect_call(!slub_cache_free(load->caches[hand->cache - 1], hand_open(load, hand)));
	else if (hand->object)
		expect_call(!slub_free(load->heap, hand_open(load, hand)));
}

/* The heap is small enough for the dead to fill it, and others may win what a sweep brings back. */
static void shortage_accept(const struct load *load, int error, unsigned flags)
{
	expect_call((shortage_note(error) && (error == ENOMEM || account_has_quota(load->heap))) ||
		    (error == EAGAIN && flags & SLUB_NOWAIT));
}

static size_t size_choose(struct load *load)
{
	if (!roll(load, 256))
		return 256 * KIB + random_size(&load->random, 20);
	return random_size(&load->random, roll(load, 16) ? 10 : 16);
}

static slub_cache *cache_open(slub_heap *heap, const struct cache_kind *kind)
{
	slub_cache *cache =
		slub_cache_create(heap, kind->name, kind->size, 0, kind->flags, kind->constructor);

	expect_call(cache);
	return cache;
}

static slub_cache *cache_get(struct load *load, unsigned index)
{
	if (!load->caches[index])
		load->caches[index] = cache_open(load->heap, &lasting[index]);
	return load->caches[index];
}

static void step_alloc(struct load *load, struct hand *hand)
{
	size_t size = size_choose(load);
	size_t align = roll(load, 16) ? 0 : (size_t)8 << roll(load, 10);
	unsigned flags = (roll(load, 4) ? 0 : SLUB_NOWAIT) |
			 (size > 4 * KIB || roll(load, 8) ? 0 : SLUB_ZERO) |
			 (load->immortal && !roll(load, 8) ? SLUB_PERSIST : 0);

	hand_free(load, hand);

	void *object = align ? slub_alloc_aligned(load->heap, size, align, flags)
			     : slub_alloc(load->heap, size, flags);

	if (!object) {
		shortage_accept(load, errno, flags);
		return;
	}
	expect(!align || (uintptr_t)object % align == 0, "%p is not aligned to %zu", object, align);
	expect(!(flags & SLUB_ZERO) || bytes_are(object, size, 0), "%p is not zeroed", object);
	hand_fill(load, hand, object, size, 0);
}

static void step_realloc(struct load *load, struct hand *hand)
{
	size_t size = size_choose(load);

	if (!hand->object || hand->cache)
		return;
	/* A large object mostly stays large, and so changes in place. */
	if (hand->size > 256 * KIB && roll(load, 4))
		size = MIN(hand->size * (5 + roll(load, 8)) / 8, 5 * MIB / 4);
	unclaim(load, hand->object);

	void *moved = slub_realloc(load->heap, hand->object, size, 0);

	if (!moved) {
		/* One that came by its ref may be of a cache that it must not leave. */
		if (errno != EBUSY)
			shortage_accept(load, errno, 0);
		return;
	}
	stamp_verify(moved, MIN(size, hand->size), hand->stamp);
	hand_fill(load, hand, moved, size, 0);
}

/* Large objects are rare, and would seldom be resized before they are freed. */
static void step_large(struct load *load, struct hand *hand)
{
	size_t size = 256 * KIB + random_size(&load->random, 19);

	hand_free(load, hand);

	void *object = slub_alloc(load->heap, size, 0);

	if (!object) {
		shortage_accept(load, errno, 0);
		return;
	}
	hand_fill(load, hand, object, size, 0);
	for (unsigned count = roll(load, 4); count--;)
		step_realloc(load, hand);
}

static void step_cache_alloc(struct load *load, struct hand *hand)
{
	unsigned index = roll(load, LASTING_CACHES);
	unsigned flags = roll(load, 4) ? 0 : SLUB_NOWAIT;

	hand_free(load, hand);

	void *object = slub_cache_alloc(cache_get(load, index), flags);

	if (object)
		hand_fill(load, hand, object, lasting[index].size, 1 + index);
	else
		shortage_accept(load, errno, flags);
}

static slub_sheaf *sheaf_get(struct load *load, unsigned index)
{
	if (!load->sheaves[index])
		load->sheaves[index] =
			slub_sheaf_new(cache_get(load, index), 1 + roll(load, MAX_SHEAF));
	expect_call(load->sheaves[index]);
	return load->sheaves[index];
}

/* An object that came by a ref has no `cache` in its hand, and so never goes into a sheaf. */
static void step_sheaf(struct load *load, struct hand *hand)
{
	unsigned index = roll(load, LASTING_CACHES);
	unsigned flags = roll(load, 4) ? 0 : SLUB_NOWAIT;

	if (hand->object && hand->cache)
		slub_sheaf_free(sheaf_get(load, hand->cache - 1), hand_open(load, hand));
	hand_free(load, hand);

	void *object = slub_sheaf_alloc(sheaf_get(load, index), flags);

	if (object)
		hand_fill(load, hand, object, lasting[index].size, 1 + index);
	else
		shortage_accept(load, errno, flags);
}

/* Goes through `sheaf` unless that is NULL. Returns the error of the allocation. */
static int bulk_cycle(struct load *load, slub_cache *cache, slub_sheaf *sheaf, size_t size,
		      unsigned number)
{
	struct hand hands[MAX_BULK];
	void *objects[MAX_BULK];
	size_t count = 1 + roll(load, 1 + roll(load, MAX_BULK));
	int error = sheaf ? slub_sheaf_alloc_bulk(sheaf, 0, count, objects)
			  : slub_cache_alloc_bulk(cache, 0, count, objects);

	if (error)
		return error;
	for (size_t at = 0; at < count; at++)
		hand_fill(load, &hands[at], objects[at], size, number);
	for (size_t at = 0; at < count; at++)
		hand_open(load, &hands[at]);
	if (sheaf)
		slub_sheaf_free_bulk(sheaf, count, objects);
	else
		expect_call(!slub_cache_free_bulk(cache, count, objects));
	return 0;
}

static void step_bulk(struct load *load, struct hand *hand)
{
	unsigned index = roll(load, LASTING_CACHES);
	slub_sheaf *sheaf = roll(load, 3) ? NULL : sheaf_get(load, index);
	int error = bulk_cycle(load, cache_get(load, index), sheaf, lasting[index].size, 1 + index);

	(void)hand;
	if (error)
		shortage_accept(load, -error, 0);
}

static void step_reserve(struct load *load, struct hand *hand)
{
	int error = slub_cache_reserve(cache_get(load, RESERVED_CACHE), roll(load, MAX_RESERVE));

	(void)hand;
	if (error)
		shortage_accept(load, -error, 0);
}

/* All threads use the same few names, so a cache may be destroyed under this one, or be busy. */
static void step_brief_cache(struct load *load, struct hand *hand)
{
	const struct cache_kind *kind = &brief[roll(load, ARRAY_SIZE(brief))];
	slub_cache *cache = cache_open(load->heap, kind);
	int error = bulk_cycle(load, cache, NULL, kind->size, 0);

	(void)hand;
	if (error && error != -EINVAL)
		shortage_accept(load, -error, 0);
	if (!roll(load, 4)) {
		error = slub_cache_shrink(cache);
		expect_call(!error || error == -EINVAL);
	}
	error = slub_cache_destroy(cache);
	expect_call(!error || error == -EBUSY);
	if (error)
		slub_cache_close(cache);
}

/* An object that changes hands is stamped with its ref, which is all that the next holder has. */
static void *hand_offer(struct load *load, struct hand *hand, slub_ref *ref)
{
	void *object = hand_open(load, hand);

	*ref = slub_ref_of(load->heap, object);
	expect_call(*ref);
	stamp_write(object, slub_usable_size(load->heap, object), *ref);
	return object;
}

static bool hand_take(struct load *load, struct hand *hand, slub_ref ref)
{
	void *object = TRANSFER(load, slub_take(load->heap, ref));

	expect_call(object || errno == ESTALE);
	if (!object)
		return false;

	size_t size = slub_usable_size(load->heap, object);

	stamp_verify(object, size, ref);
	hand_fill(load, hand, object, size, 0);
	board_add(takes, 1);
	return true;
}

/* The ref leaves the mailbox last, so that takers race for it and a kill loses none. */
static void mailbox_empty(struct load *load, struct hand *hand, slub_ref *mailbox)
{
	slub_ref ref = load_ordered(mailbox);

	if (!ref)
		return;
	hand_free(load, hand);
	if (roll(load, 4)) {
		hand_take(load, hand, ref);
	} else {
		int error = TRANSFER(load, slub_free_ref(load->heap, ref));

		expect_call(!error || error == -ESTALE);
	}
	expect(!slub_peek(load->heap, ref), "the ref %#jx outlives its object", (uintmax_t)ref);
	compare_swap(mailbox, &ref, 0);
}

static void step_take(struct load *load, struct hand *hand)
{
	mailbox_empty(load, hand, &board->mailboxes[roll(load, MAILBOXES)]);
}

static void step_hand_on(struct load *load, struct hand *hand)
{
	slub_ref *mailbox = &board->mailboxes[roll(load, MAILBOXES)];
	slub_owner receiver = load_ordered(roll(load, 4) ? &board->seats[roll(load, SEATS)].owner
							 : &board->dying);
	slub_ref ref;

	if (!hand->object || has_constructor(hand))
		return;

	void *object = hand_offer(load, hand, &ref);

	if (receiver && roll(load, 2))
		expect_call(TRANSFER(load, slub_give(load->heap, object, receiver)) == ref ||
			    errno == EINVAL);
	while (!compare_swap(mailbox, &(slub_ref){ 0 }, ref))
		mailbox_empty(load, hand, mailbox);
}

struct keepsake_name {
	char text[32];
};

static struct keepsake *keepsake_find(const struct load *load, unsigned index,
				      struct keepsake_name *name)
{
	snprintf(name->text, sizeof(name->text), "keepsake %u.%u.%u", load->seat, load->thread,
		 index);
	return &board->seats[load->seat].keepsakes[load->thread][index];
}

static void keepsake_drop(struct load *load, struct hand *hand, struct keepsake *keepsake,
			  const char *name)
{
	bool certain = keepsake->certain;

	if (!keepsake->ref)
		return;
	hand_free(load, hand);
	if (certain && keepsake->named)
		expect_call(slub_lookup(load->heap, name) == keepsake->ref);
	store_ordered(&keepsake->certain, false);
	expect(hand_take(load, hand, keepsake->ref) || !certain, "the persistent %s is lost", name);
	if (keepsake->named)
		expect_call(!slub_lookup(load->heap, name) && errno == ENOENT);
	store_ordered(&keepsake->ref, 0);
}

static void step_keepsake(struct load *load, struct hand *hand)
{
	struct keepsake_name name;
	struct keepsake *keepsake = keepsake_find(load, roll(load, KEEPSAKES), &name);
	slub_ref ref;

	keepsake_drop(load, hand, keepsake, name.text);
	step_alloc(load, hand);
	if (!hand->object)
		return;

	void *object = hand_offer(load, hand, &ref);

	keepsake->named = roll(load, 2);
	store_ordered(&keepsake->ref, ref);
	if (keepsake->named)
		expect_call(!slub_publish(load->heap, name.text, object));
	else
		expect_call(slub_give(load->heap, object, SLUB_HEAP) == ref);
	store_ordered(&keepsake->certain, true);
}

static void step_post(struct load *load, struct hand *hand)
{
	(void)hand;
	post_step(load);
}

static void step_jobs(struct load *load, struct hand *hand)
{
	(void)hand;
	jobs_step(load);
}

/* Any call may finish another client's write, and so change its account. */
static void step_maps(struct load *load, struct hand *hand)
{
	(void)hand;
	board_add(seats[load->seat].transfers, 1);
	maps_step(load);
	board_add(seats[load->seat].transfers, UINT32_MAX);
}

void load_step(struct load *load)
{
	/* Steps that always wait for the daemon are rare, or most kills would find a client idle.
	 */
	static const struct {
		unsigned weight;
		void (*run)(struct load *load, struct hand *hand);
	} steps[] = {
		{ 800, step_alloc },	   { 200, hand_free },	  { 100, step_realloc },
		{ 400, step_cache_alloc }, { 30, step_bulk },	  { 300, step_hand_on },
		{ 200, step_take },	   { 10, step_keepsake }, { 1, step_brief_cache },
		{ 1, step_reserve },	   { 900, step_post },	  { 4, step_large },
		{ 200, step_sheaf },	   { 150, step_maps },	  { 400, step_jobs },
	};
	unsigned total = 0;
	size_t at = 0;

	for (size_t step = 0; step < ARRAY_SIZE(steps); step++)
		total += steps[step].weight;
	for (unsigned left = roll(load, total); left >= steps[at].weight; at++)
		left -= steps[at].weight;
	steps[at].run(load, &load->hands[roll(load, HANDS)]);
}

void load_finish(struct load *load)
{
	for (size_t at = 0; at < HANDS; at++)
		hand_free(load, &load->hands[at]);
	for (size_t at = 0; at < LASTING_CACHES; at++) {
		slub_sheaf_destroy(load->sheaves[at]);
		load->sheaves[at] = NULL;
	}
	post_finish(load);
	jobs_finish(load);
}

void load_drop_keepsakes(struct load *load)
{
	for (unsigned index = 0; index < KEEPSAKES; index++) {
		struct keepsake_name name;
		struct keepsake *keepsake = keepsake_find(load, index, &name);

		keepsake_drop(load, load->hands, keepsake, name.text);
	}
	load_finish(load);
}

/* It is busy while the dead's objects are in quarantine. */
static void cache_drop(slub_heap *heap, const struct cache_kind *kind)
{
	slub_cache *cache = cache_open(heap, kind);
	int error;

	wait_until((error = slub_cache_destroy(cache)) != -EBUSY);
	expect_call(!error);
}

void load_drop_pinned_caches(slub_heap *heap)
{
	for (size_t at = 0; at < LASTING_CACHES; at++)
		if (at == RESERVED_CACHE || lasting[at].flags & SLUB_DMA)
			cache_drop(heap, &lasting[at]);
	for (size_t at = 0; at < ARRAY_SIZE(brief); at++)
		if (brief[at].flags & SLUB_DMA)
			cache_drop(heap, &brief[at]);
}

#include "tests/fault/crash/plots.h"

#include "tests/fault/crash/tracee.h"

void set_note_arrival(struct set *set, unsigned channel, const void *object, size_t length)
{
	assert_in_range(length, IN_PLAY, BYSTANDER);
	assert_true(stamp_holds(object, SIZE, length));
	__atomic_add_fetch(&set->arrived[channel][length], 1, __ATOMIC_SEQ_CST);
}

static void *in_play(const struct set *set, unsigned flags)
{
	return stamped_new(set->heap, SIZE, flags, IN_PLAY);
}

static void nothing(struct set *set)
{
	(void)set;
}

static void offer(struct set *set)
{
	set->ref = got(slub_ref_of(set->heap, in_play(set, SLUB_PERSIST)));
}

static void offer_and_hold(struct set *set)
{
	offer(set);
	set->held = got(slub_hold(set->heap, set->ref));
}

static void queue_two(struct set *set)
{
	for (size_t stamp = IN_PLAY; stamp <= BYSTANDER; stamp++) {
		assert_ok(slub_send(set->channels[0], stamped_new(set->heap, SIZE, 0, stamp), stamp,
				    0));
		set->owed[0][stamp]++;
	}
}

static void broadcast_to(struct set *set, unsigned count, bool pauses)
{
	struct slub_delivery to[CHANNELS] = { { .channel = set->channels[0] },
					      { .channel = set->channels[1] } };
	void *object = in_play(set, 0);

	assert_ok(pauses ? PAUSED(slub_broadcast(set->heap, object, IN_PLAY, to, count))
			 : slub_broadcast(set->heap, object, IN_PLAY, to, count));
	for (unsigned at = 0; at < count; at++)
		set->owed[at][IN_PLAY] += !to[at].result;
}

static void broadcast_to_one(struct set *set)
{
	broadcast_to(set, 1, false);
}

static void broadcast_to_both(struct set *set)
{
	broadcast_to(set, CHANNELS, false);
}

static void send_object(struct set *set, unsigned channel, void *object)
{
	int error = PAUSED(slub_send(set->channels[channel], object, IN_PLAY, 0));

	set->owed[channel][IN_PLAY] += !error;
	if (error) {
		assert_int_equal(error, -EAGAIN);
		assert_true(stamp_holds(object, SIZE, IN_PLAY));
		assert_ok(slub_free(set->heap, object));
	}
}

static void act_send(struct set *set)
{
	send_object(set, 0, in_play(set, 0));
}

static void act_send_persistent(struct set *set)
{
	send_object(set, 0, got(slub_peek(set->heap, set->ref)));
}

static void act_receive(struct set *set)
{
	size_t length;
	void *object = PAUSED(slub_receive(set->channels[0], &length, 0));

	if (object) {
		set_note_arrival(set, 0, object, length);
		assert_ok(slub_free(set->heap, object));
	}
}

static void *share_receive(struct set *set)
{
	void *object = got(slub_receive(set->channels[0], NULL, 0));

	set_note_arrival(set, 0, object, IN_PLAY);
	return object;
}

static void act_free_share(struct set *set)
{
	void *object = share_receive(set);

	assert_ok(PAUSED(slub_free(set->heap, object)));
}

static void act_forward_share(struct set *set)
{
	send_object(set, 1, share_receive(set));
}

static void act_broadcast(struct set *set)
{
	broadcast_to(set, CHANNELS, true);
}

static void act_hold(struct set *set)
{
	void *object = PAUSED(slub_hold(set->heap, set->ref));

	if (object) {
		assert_true(stamp_holds(object, SIZE, IN_PLAY));
		assert_ok(slub_release(set->heap, set->ref));
	}
}

static void act_release(struct set *set)
{
	got(slub_hold(set->heap, set->ref));
	assert_ok(slub_free_ref(set->heap, set->ref));
	assert_ok(PAUSED(slub_release(set->heap, set->ref)));
}

static void act_free_held(struct set *set)
{
	void *object = got(slub_take(set->heap, set->ref));

	assert_ok(PAUSED(slub_free(set->heap, object)));
}

static void act_shutdown(struct set *set)
{
	assert_ok(PAUSED(slub_channel_shutdown(set->channels[0])));
}

const struct plot plots[] = {
	{ "send", nothing, act_send, DECIDES_DELIVERY },
	{ "send_persistent", offer, act_send_persistent, STAYS_PERSISTENT | DECIDES_DELIVERY },
	{ "send_to_sleeper", nothing, act_send, HAS_SLEEPER | DECIDES_DELIVERY },
	{ "receive", queue_two, act_receive, DECIDES_DELIVERY },
	{ "broadcast", nothing, act_broadcast, DECIDES_DELIVERY },
	{ "receive_share", broadcast_to_both, act_receive, DECIDES_DELIVERY },
	{ "free_share", broadcast_to_one, act_free_share, 0 },
	{ "forward_share", broadcast_to_one, act_forward_share, DECIDES_DELIVERY },
	{ "hold", offer, act_hold, SURVIVOR_FREES },
	{ "release", offer, act_release, 0 },
	{ "free_held", offer_and_hold, act_free_held, 0 },
	{ "shutdown", queue_two, act_shutdown, 0 },
	{ 0 },
};

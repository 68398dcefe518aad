/* The rule on growth, on shapes of load that last for hours. */
#include "base/clock.h"
#include "daemon/report/series.h"
#include "tests/support/support.h"

enum {
	HOUR = 3600,
	LEAK = 20 * KIB,
};

/* A shape gives the bytes at a second. */
typedef uint64_t shape(uint64_t second);

static uint64_t seed;

static uint64_t dice(uint64_t sides)
{
	return mix64(++seed) % sides;
}

/* What the rule found from one second on. */
struct findings {
	uint64_t counts, growing;
	uint64_t first, last; /* the seconds of those that grew */
	uint64_t slowest, fastest;
};

static struct findings watch(shape *bytes_at, uint64_t from, uint64_t until, uint64_t every)
{
	struct series series = { .bytes = bytes_at(0) };
	struct findings found = { .slowest = UINT64_MAX };

	assert_true(series_start(&series));
	for (uint64_t second = every; second < until; second += every) {
		series_add(&series, (int64_t)second * SECOND, bytes_at(second));

		double rate = series_growth(&series).rate;

		found.counts += second >= from;
		if (second < from || rate <= 0)
			continue;
		found.first = found.growing++ ? found.first : second;
		found.last = second;
		found.slowest = MIN(found.slowest, (uint64_t)(rate + 0.5));
		found.fastest = MAX(found.fastest, (uint64_t)(rate + 0.5));
	}
	series_stop(&series);
	return found;
}

static void assert_leaks(shape *bytes_at, uint64_t from, uint64_t until, uint64_t rate,
			 uint64_t percent)
{
	struct findings found = watch(bytes_at, from, until, 1);

	assert_int_equal(found.growing, found.counts);
	assert_in_range(found.slowest, rate - rate * percent / 100, rate);
	assert_in_range(found.fastest, rate, rate + rate * percent / 100);
}

static void assert_quiet(shape *bytes_at, uint64_t from, uint64_t until)
{
	assert_int_equal(watch(bytes_at, from, until, 1).last, 0);
}

static uint64_t leak(uint64_t second)
{
	return second * LEAK;
}

static void test_series_finds_a_leak_in_seven_counts(void)
{
	assert_int_equal(watch(leak, 0, 60, 1).first, 7);
	assert_leaks(leak, 7, 10 * HOUR, LEAK, 0);

	struct findings sparse = watch(leak, 0, HOUR, 30);

	assert_int_equal(sparse.first, 7 * 30);
	assert_int_equal(sparse.growing, sparse.counts - 6);
	assert_int_equal(sparse.fastest, LEAK);
}

static uint64_t job_each_minute(uint64_t second)
{
	return second / 60 * 60 * LEAK;
}

static uint64_t leak_by_chance(uint64_t second)
{
	static uint64_t bytes;

	return bytes = second ? bytes + (dice(10) ? 0 : 10 * LEAK) : 0;
}

static void test_series_finds_a_leak_that_comes_in_lumps(void)
{
	assert_leaks(job_each_minute, 7 * 60, 3 * HOUR, LEAK, 20);

	struct findings found = watch(leak_by_chance, 300, 3 * HOUR, 1);

	assert_in_range(found.growing, found.counts * 99 / 100, found.counts);
	assert_in_range(found.slowest, LEAK / 4, LEAK);
	assert_in_range(found.fastest, LEAK, 4 * LEAK);
}

static uint64_t rare_steps(uint64_t second)
{
	return (MIN(second % 600, 4) + second / 600 * 4) * 15 * MIB;
}

static void test_series_takes_no_step_for_growth(void)
{
	assert_quiet(rare_steps, 0, 3 * 600);
}

static uint64_t leak_with_a_step(uint64_t second)
{
	return leak(second) + (second > 100 ? 60 * MIB : 0);
}

static uint64_t leak_with_a_burst(uint64_t second)
{
	return leak(second) + (second > 1000 && second <= 1300 ? 60 * MIB : 0);
}

static uint64_t leak_that_sheds_a_table(uint64_t second)
{
	return leak(second) + (second <= 1000 ? 60 * MIB : 0);
}

static void test_series_sees_a_leak_through_other_events(void)
{
	assert_leaks(leak_with_a_step, 7, HOUR, LEAK, 0);
	assert_leaks(leak_with_a_burst, 7, 1300, LEAK, 0);
	assert_leaks(leak_with_a_burst, 1312, HOUR, LEAK, 25);
	assert_leaks(leak_that_sheds_a_table, 1012, HOUR, LEAK, 0);
}

static uint64_t period;

static uint64_t ramp(uint64_t second)
{
	return MIN(second, period) * MIB + (second > period + 100 ? MIB : 0);
}

static void test_series_lets_go_of_a_ramp_that_levels_off(void)
{
	for (period = 10; period <= 10 * HOUR; period *= 3)
		assert_in_range(watch(ramp, 0, period + 2 * HOUR, 1).last, period, period + 5);
}

static uint64_t sawtooth(uint64_t second)
{
	return second % period * MIB + dice(MIB / 2);
}

static uint64_t triangle(uint64_t second)
{
	return MIN(second % period, period - second % period) * MIB;
}

static uint64_t trapezoid(uint64_t second)
{
	return MIN(second % period, period / 3) * MIB;
}

static void test_series_is_fooled_by_one_tooth_at_most(void)
{
	for (period = 3; period <= HOUR; period = period * 3 / 2 + 1) {
		assert_quiet(sawtooth, period, 8 * period + 600);
		assert_quiet(triangle, period, 8 * period + 600);
		assert_quiet(trapezoid, period, 8 * period + 600);
	}
}

/* Counts each second meet a period of 5.005 s a little earlier each time. */
static uint64_t beating(uint64_t second)
{
	return (5005 - second * 1000 % 5005) * KIB;
}

static void test_series_takes_no_beat_for_growth(void)
{
	assert_quiet(beating, 0, HOUR);
}

static uint64_t noise(uint64_t second)
{
	(void)second;
	return 100 * MIB + dice(8 * MIB);
}

static uint64_t wandering(uint64_t second)
{
	static uint64_t bytes;

	return bytes = second ? bytes - bytes / 16 + dice(MIB) : 8 * MIB;
}

static void test_series_takes_no_noise_for_growth(void)
{
	for (int client = 0; client < 200; client++) {
		assert_quiet(noise, 20, 600);
		assert_quiet(wandering, 20, 600);
	}
}

static uint64_t leak_under_noise(uint64_t second)
{
	return leak(second) + noise(second);
}

static uint64_t leak_under_a_sawtooth(uint64_t second)
{
	return leak(second) + second % 10 * MIB;
}

static void test_series_finds_a_leak_under_noise(void)
{
	assert_leaks(leak_under_noise, 900, 3 * HOUR, LEAK, 25);
	assert_leaks(leak_under_a_sawtooth, 900, 3 * HOUR, LEAK, 25);
}

static uint64_t leak_that_speeds_up(uint64_t second)
{
	return leak(second) + (second > HOUR ? 99 * leak(second - HOUR) : 0);
}

static void test_series_follows_a_new_pace(void)
{
	assert_leaks(leak_that_speeds_up, HOUR + 6, 2 * HOUR, 100 * LEAK, 25);
}

static void test_series_finds_a_decline(void)
{
	struct series series = { .bytes = GIB };

	assert_true(series_start(&series));
	for (uint64_t second = 1; second <= 20; second++)
		series_add(&series, (int64_t)second * SECOND, GIB - leak(second));
	assert_int_equal((int64_t)series_growth(&series).rate, -LEAK);
	assert_int_equal(series_growth(&series).duration, 19 * SECOND);
	series_stop(&series);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_series_finds_a_leak_in_seven_counts),
		TEST(test_series_finds_a_leak_that_comes_in_lumps),
		TEST(test_series_takes_no_step_for_growth),
		TEST(test_series_sees_a_leak_through_other_events),
		TEST(test_series_lets_go_of_a_ramp_that_levels_off),
		TEST(test_series_is_fooled_by_one_tooth_at_most),
		TEST(test_series_takes_no_beat_for_growth),
		TEST(test_series_takes_no_noise_for_growth),
		TEST(test_series_finds_a_leak_under_noise),
		TEST(test_series_follows_a_new_pace),
		TEST(test_series_finds_a_decline),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

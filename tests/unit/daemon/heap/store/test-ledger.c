#include "tests/unit/rig.h"

static const struct ledger_name sample = { .ref = 77, .name = "sample" };

static struct ledger *ledger_with_sample(void)
{
	struct ledger *ledger = &rig_start(rig_settings())->storage.ledger;

	assert_int_equal(ledger_reserve(ledger, LEDGER_NAMES, 1), 0);
	ledger_commit(ledger, LEDGER_NAMES, 0, &sample, LEDGER_PENDING);
	return ledger;
}

static void test_the_seal_alone_decides_whether_a_record_exists(void)
{
	struct ledger *ledger = ledger_with_sample();
	struct ledger_name *record = ledger_at(ledger, LEDGER_NAMES, 0);
	struct ledger_name copy;

	assert_int_equal(ledger_read(ledger, LEDGER_NAMES, 0, &copy), LEDGER_PENDING);
	ledger_commit(ledger, LEDGER_NAMES, 0, &sample, LEDGER_LIVE);
	assert_int_equal(ledger_read(ledger, LEDGER_NAMES, 0, &copy), LEDGER_LIVE);
	assert_string_equal(copy.name, "sample");
	ledger_erase(ledger, LEDGER_NAMES, 0);
	assert_int_equal(record->ref, 77);
	assert_int_equal(ledger_read(ledger, LEDGER_NAMES, 0, &copy), LEDGER_UNUSED);
}

static void test_any_flipped_bit_of_a_record_is_noticed(void)
{
	struct ledger *ledger = ledger_with_sample();
	uint8_t *bytes = ledger_at(ledger, LEDGER_NAMES, 0);
	struct ledger_name copy;

	for (size_t bit = 0; bit < 8 * sizeof(copy); bit++) {
		bytes[bit / 8] ^= (uint8_t)(1 << bit % 8);
		assert_int_equal(ledger_read(ledger, LEDGER_NAMES, 0, &copy), LEDGER_DAMAGED);
		bytes[bit / 8] ^= (uint8_t)(1 << bit % 8);
	}
}

static void test_a_record_in_another_place_is_damage(void)
{
	struct ledger *ledger = ledger_with_sample();
	struct ledger_name copy;

	memcpy(ledger_at(ledger, LEDGER_NAMES, 1), ledger_at(ledger, LEDGER_NAMES, 0),
	       sizeof(copy));
	assert_int_equal(ledger_read(ledger, LEDGER_NAMES, 1, &copy), LEDGER_DAMAGED);
}

static void test_a_zeroed_record_is_damage(void)
{
	struct ledger *ledger = ledger_with_sample();
	struct ledger_name copy;

	assert_int_equal(ledger_read(ledger, LEDGER_NAMES, 1, &copy), LEDGER_UNUSED);
	memset(ledger_at(ledger, LEDGER_NAMES, 0), 0, sizeof(copy));
	assert_int_equal(ledger_read(ledger, LEDGER_NAMES, 0, &copy), LEDGER_DAMAGED);
}

static void test_a_table_ends_at_its_limit(void)
{
	struct ledger *ledger = ledger_with_sample();

	assert_int_equal(ledger_reserve(ledger, LEDGER_PROGRAMS, SHM_MAX_PROGRAMS), -ENOSPC);
	assert_int_equal(ledger_reserve(ledger, LEDGER_PROGRAMS, SHM_MAX_PROGRAMS - 1), 0);
	assert_int_equal(ledger_get(ledger, LEDGER_PROGRAMS), SHM_MAX_PROGRAMS);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_the_seal_alone_decides_whether_a_record_exists),
		TEST(test_any_flipped_bit_of_a_record_is_noticed),
		TEST(test_a_record_in_another_place_is_damage),
		TEST(test_a_zeroed_record_is_damage),
		TEST(test_a_table_ends_at_its_limit),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

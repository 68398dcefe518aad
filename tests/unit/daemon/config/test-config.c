#include "daemon/config/config.h"
#include "tests/support/support.h"

static struct config config;
static struct failure failure;

static int parse(const char *const *arguments)
{
	char *argv[32] = { "slubd" };
	int argc = 1;

	while (arguments && *arguments)
		argv[argc++] = (char *)*arguments++;
	config_init(&config);
	return config_parse_arguments(&config, argc, argv, &failure);
}

#define assert_refuses(arguments, part)                      \
	do {                                                 \
		assert_int_equal(parse(arguments), -EINVAL); \
		assert_contains(failure.text, part);         \
	} while (0)

static void test_config_leaves_unset_what_is_not_given(void)
{
	assert_int_equal(parse(NULL), 0);
	assert_int_equal(config.action, ACTION_SERVE);
	assert_null(config.socket);
	assert_int_equal(config.group, GROUP_NONE);
	assert_int_equal(parse(ARGS("--size", "1G")), 0);
	assert_int_equal(config.heap.max_size, SETTING_UNSET);
	assert_int_equal(config.heap.size_classes, SETTING_UNSET);
	assert_int_equal(config.heap.min_order, SETTING_UNSET);
}

static void test_config_puts_each_option_in_its_field(void)
{
	assert_int_equal(parse(ARGS("--socket", "s", "--group", "root", "--size=512M", "--max-size",
				    "2 GiB", "--backing-dir", "d", "--hugepages", "off",
				    "--size-classes", "KERNEL", "--min-objects", "20",
				    "--min-order", "0", "--max-order", "3", "--min-partial", "5",
				    "--cpu-partial", "30", "--release-delay", "1.001")),
			 0);
	assert_string_equal(config.socket, "s");
	assert_int_equal(config.group, 0);
	assert_int_equal(config.heap.size, 512 * MIB);
	assert_int_equal(config.heap.max_size, 2 * GIB);
	assert_string_equal(config.heap.backing_dir, "d");
	assert_int_equal(config.heap.hugepages, HUGEPAGES_OFF);
	assert_int_equal(config.heap.size_classes, SIZE_CLASSES_KERNEL);
	assert_int_equal(config.heap.min_objects, 20);
	assert_int_equal(config.heap.min_order, 0);
	assert_int_equal(config.heap.max_order, 3);
	assert_int_equal(config.heap.min_partial, 5);
	assert_int_equal(config.heap.cpu_partial, 30);
	assert_int_equal(config.heap.release_delay_ms, 1001);
}

static void test_config_takes_the_network_and_huge_pages(void)
{
	assert_int_equal(parse(ARGS("--listen", "127.0.0.1:1", "--http=[::1]:2", "--tls-cert", "c",
				    "--tls-key", "k", "--tls-ca", "a", "--hugepage-size", "1g")),
			 0);
	assert_string_equal(config.network.listen, "127.0.0.1:1");
	assert_string_equal(config.network.http, "[::1]:2");
	assert_string_equal(config.network.tls_cert, "c");
	assert_string_equal(config.network.tls_key, "k");
	assert_string_equal(config.network.tls_ca, "a");
	assert_int_equal(config.heap.hugepage_size, GIB);
	assert_false(config.network.allow_plain);
	assert_int_equal(parse(ARGS("--allow-plain", "--http", "127.0.0.1:2")), 0);
	assert_true(config.network.allow_plain);
	assert_refuses(ARGS("--allow-plain=no"), "--allow-plain takes no value");
}

static void test_config_takes_the_slab_family(void)
{
	assert_int_equal(parse(ARGS("--colour", "on")), 0);
	assert_false(config.heap.merge || config.heap.no_colour);
	assert_int_equal(parse(ARGS("--merge", "--colour=off", "--dma-quarantine", "0.25",
				    "--size-classes", "packed")),
			 0);
	assert_true(config.heap.merge && config.heap.no_colour);
	assert_int_equal(config.heap.dma_quarantine_ms, 250);
	assert_int_equal(config.heap.size_classes, SIZE_CLASSES_PACKED);
	assert_refuses(ARGS("--dma-quarantine", "86401"), "--dma-quarantine");
}

static void test_config_collects_quotas(void)
{
	assert_int_equal(parse(ARGS("--quota", "root=1G", "--quota", "2M", "--quota=12345=None",
				    "--quota", "0=3k")),
			 0);
	assert_int_equal(config.quotas.usual, 2 * MIB);
	assert_int_equal(config.quotas.account_count, 2);
	assert_int_equal(config.quotas.accounts[0].uid, 0);
	assert_int_equal(config.quotas.accounts[0].bytes, 3 * KIB);
	assert_int_equal(config.quotas.accounts[1].uid, 12345);
	assert_int_equal(config.quotas.accounts[1].bytes, 0);
	config_deinit(&config);
	assert_refuses(ARGS("--quota", "no one=1G"), "account of this system, not 'no one'");
	assert_refuses(ARGS("--quota", "=1G"), "account of this system, not ''");
	assert_refuses(ARGS("--quota", "4294967295=1G"), "account of this system");
	assert_refuses(ARGS("--quota", "root="), "or none, not ''");
}

static void test_config_takes_the_last_of_two(void)
{
	assert_int_equal(parse(ARGS("--hugepages", "off", "--hugepages", "require")), 0);
	assert_int_equal(config.heap.hugepages, HUGEPAGES_REQUIRE);
}

static void test_config_names_the_option_and_its_bad_value(void)
{
	static const char *const cases[][2] = {
		{ "--size", "lots" },
		{ "--size", "-1" },
		{ "--max-size", "18446744073709551615" },
		{ "--socket", "" },
		{ "--hugepages", "yes" },
		{ "--size-classes", "coarse" },
		{ "--min-objects", "" },
		{ "--min-order", "-1" },
		{ "--max-order", "3x" },
		{ "--min-partial", "18446744073709551615" },
		{ "--release-delay", "nan" },
		{ "--release-delay", "-1" },
		{ "--release-delay", "1.2.3" },
		{ "--release-delay", "99999999999999999999" },
		{ "--colour", "red" },
		{ "--dma-quarantine", "soon" },
		{ "--quota", "root" },
		{ "--listen", "" },
		{ "--tls-key", "" },
		{ "--group", "no such group" },
		{ "--group", "4294967295" },
	};

	for (size_t at = 0; at < ARRAY_SIZE(cases); at++) {
		assert_refuses(ARGS(cases[at][0], cases[at][1]), cases[at][0]);
		assert_contains(failure.text, text_format("not '%s'", cases[at][1]));
	}
}

static void test_config_refuses_what_it_cannot_use(void)
{
	assert_refuses(ARGS("--flavour"), "unknown option '--flavour'");
	assert_refuses(ARGS("-xy"), "unknown option '-x'");
	assert_refuses(ARGS("--size"), "--size needs a value");
	assert_refuses(ARGS("--destroy=yes"), "--destroy takes no value");
	assert_refuses(ARGS("start", "--size", "1G"), "unexpected argument 'start'");
	assert_refuses(ARGS("--destroy"), "needs --backing-dir");
	assert_refuses(ARGS("--group", "0"), "needs --socket");
	assert_refuses(ARGS("--check-config"), "needs --config");
	assert_refuses(ARGS("--json"), "needs --inspect");
}

static void test_config_never_destroys_when_asked_for_help(void)
{
	assert_int_equal(parse(ARGS("--destroy", "--backing-dir", "d")), 0);
	assert_int_equal(config.action, ACTION_DESTROY);
	assert_int_equal(parse(ARGS("--help", "--destroy", "--backing-dir", "d")), 0);
	assert_int_equal(config.action, ACTION_HELP);
	assert_int_equal(parse(ARGS("--inspect", "d", "--destroy", "--backing-dir", "d")), 0);
	assert_int_equal(config.action, ACTION_INSPECT);
	assert_int_equal(parse(ARGS("--destroy", "--backing-dir", "d", "--inspect", "d")), 0);
	assert_int_equal(config.action, ACTION_INSPECT);
}

static void test_config_takes_a_group_by_number(void)
{
	assert_int_equal(parse(ARGS("--socket", "s", "--group", "12345")), 0);
	assert_int_equal(config.group, 12345);
}

static void test_config_help_states_the_real_defaults(void)
{
	AUTO_FREE char *help = NULL;
	size_t length;
	FILE *out = open_memstream(&help, &length);

	config_print_help(out);
	assert_int_equal(fclose(out), 0);
	config_init(&config);
	assert_int_equal(heap_settings_complete(&config.heap, &failure), 0);
	assert_contains(help, text_format("nodes (%" PRIu64 "G,", config.heap.size / GIB));
	assert_contains(help, text_format("hold (%" PRIu64 ")", config.heap.min_objects));
	assert_contains(help, text_format("KiB (%" PRIu64 ")", config.heap.min_order));
	assert_contains(help, text_format("fits (%" PRIu64 ")", config.heap.max_order));
	assert_contains(help,
			text_format("kernel (%" PRIu64 ")", config.heap.release_delay_ms / 1000));
	assert_contains(help,
			text_format("reused (%" PRIu64 ")", config.heap.dma_quarantine_ms / 1000));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_config_leaves_unset_what_is_not_given),
		TEST(test_config_puts_each_option_in_its_field),
		TEST(test_config_takes_the_network_and_huge_pages),
		TEST(test_config_takes_the_slab_family),
		TEST(test_config_collects_quotas),
		TEST(test_config_takes_the_last_of_two),
		TEST(test_config_names_the_option_and_its_bad_value),
		TEST(test_config_refuses_what_it_cannot_use),
		TEST(test_config_never_destroys_when_asked_for_help),
		TEST(test_config_takes_a_group_by_number),
		TEST(test_config_help_states_the_real_defaults),
	};

	support_init(&argc, argv);
	unsetenv("SLUB_SOCKET");
	return support_run(argv[1], tests);
}

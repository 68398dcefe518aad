#include "daemon/config/config.h"
#include "daemon/config/file.h"
#include "tests/support/support.h"

#include <ctype.h>
#include <sys/stat.h>

static struct config config;
static struct failure failure;
static const char *path;

static void config_forget(void *context)
{
	(void)context;
	config_deinit(&config);
	path = NULL;
}

static const char *config_path(void)
{
	if (!path) {
		path = text_format("%s/slubd.conf", temp_dir());
		defer(config_forget, NULL);
	}
	return path;
}

static int parse_file(const char *file, const char *const *arguments)
{
	char *argv[16] = { "slubd" };
	int argc = 1;

	while (arguments && *arguments)
		argv[argc++] = (char *)*arguments++;
	argv[argc++] = "--config";
	argv[argc++] = (char *)file;
	config_deinit(&config);
	failure.text[0] = '\0';
	return config_parse_arguments(&config, argc, argv, &failure);
}

static int parse(const char *text, const char *const *arguments)
{
	file_write(config_path(), "%s", text);
	return parse_file(path, arguments);
}

static void assert_takes(const char *text, const char *const *arguments)
{
	if (parse(text, arguments))
		fail_msg("refused: %s\n%s", failure.text, text);
}

static void assert_refuses(const char *text, unsigned line, const char *cause)
{
	if (!parse(text, NULL))
		fail_msg("taken: %s", text);
	assert_contains(failure.text, text_format("%s:%u: ", path, line));
	assert_contains(failure.text, cause);
}

static void assert_cache(size_t at, const char *name, uint64_t size, uint64_t align, uint32_t flags)
{
	assert_true(at < config.cache_count);
	assert_int_equal(config.caches[at].spec.name.length, strlen(name));
	assert_memory_equal(config.caches[at].spec.name.bytes, name, strlen(name));
	assert_int_equal(config.caches[at].spec.size, size);
	assert_int_equal(config.caches[at].spec.align, align);
	assert_int_equal(config.caches[at].spec.flags, flags);
}

static void test_config_file_puts_each_key_in_its_field(void)
{
	assert_takes("socket = /s\ngroup = root\nsize = 512M\nmax-size = 2 GiB\n"
		     "[cache a]\nsize = 24\n"
		     "[slubd]\nbacking-dir = /d#1;2 3\nhugepages = off\nsize-classes = kernel\n"
		     "min-objects = 20\nmin-order = 1\nmax-order = 4\nmin-partial = 5\n"
		     "cpu-partial = 30\nrelease-delay = 0.5\n"
		     "[cache A]\nsize = 1k\nalign = 256\nhwcache-align = yes\n"
		     "[cache b]\nsize = 8\nhwcache-align = no\n",
		     NULL);
	assert_string_equal(config.socket, "/s");
	assert_int_equal(config.group, 0);
	assert_int_equal(config.heap.size, 512 * MIB);
	assert_int_equal(config.heap.max_size, 2 * GIB);
	assert_string_equal(config.heap.backing_dir, "/d#1;2 3");
	assert_int_equal(config.heap.hugepages, HUGEPAGES_OFF);
	assert_int_equal(config.heap.size_classes, SIZE_CLASSES_KERNEL);
	assert_int_equal(config.heap.min_objects, 20);
	assert_int_equal(config.heap.min_order, 1);
	assert_int_equal(config.heap.max_order, 4);
	assert_int_equal(config.heap.min_partial, 5);
	assert_int_equal(config.heap.cpu_partial, 30);
	assert_int_equal(config.heap.release_delay_ms, 500);
	assert_int_equal(config.cache_count, 3);
	assert_cache(0, "a", 24, 0, 0);
	assert_cache(1, "A", KIB, 256, SHM_CACHE_HWCACHE_ALIGN);
	assert_cache(2, "b", 8, 0, 0);
}

static void test_config_file_means_the_same_however_it_is_typed(void)
{
	const char *const texts[] = {
		"[slubd]\nsize = 2G\nsocket = /S\n[cache Job]\nsize = 40",
		"\xef\xbb\xbf[slubd]\r\nsize = 2G\r\nsocket = /S\r\n\r\n[cache Job]\r\nsize = "
		"40\r\n",
		"size = 2G\rsocket = /S\r\xef\xbb\xbf[cache Job]\rsize = 40\r",
		"[SLUBD]\nSize = 2g\nSOCKET = /S\n[Cache Job]\nSIZE = 40b\n",
		" [ slubd ] \n  size=2 GiB \n\tsocket\t=\t/S\t\n  [cache \t Job ]\n    size: 40\n",
		"#a\n;b\n[slubd]#c\nsize = 2G #d\nsocket = /S# e\n[cache Job] ; f]\nsize = "
		"40\t;g\n",
		"size = \"2 G\" # \xe9\nsocket = '/S'\n[cache Job]\nsize = 40;\n",
		text_format("#%0999d size = 1G\nsize = 2G #%0999d\n%999ssocket = /S\n"
			    "[cache Job]\nsize = 40\n",
			    0, 0, ""),
	};

	for (size_t at = 0; at < ARRAY_SIZE(texts); at++) {
		assert_takes(texts[at], NULL);
		assert_int_equal(config.heap.size, 2 * GIB);
		assert_string_equal(config.socket, "/S");
		assert_int_equal(config.heap.max_size, SETTING_UNSET);
		assert_int_equal(config.cache_count, 1);
		assert_cache(0, "Job", 40, 0, 0);
	}
}

static void test_config_file_yields_to_options(void)
{
	assert_takes("size = 8G\nmax-size = 2G\nhugepages = off\nmin-order = 1\n",
		     ARGS("--size", "1G", "--hugepages", "auto"));
	assert_int_equal(config.heap.size, GIB);
	assert_int_equal(config.heap.hugepages, HUGEPAGES_AUTO);
	assert_int_equal(config.heap.min_order, 1);
	assert_int_equal(parse("size = lots\n", ARGS("--size", "1G")), -EINVAL);
	assert_int_equal(parse("size = 1G\nmax-size = 2G\n", ARGS("--size", "3G")), -EINVAL);
	assert_contains(failure.text, ":2: --size 3 GiB is above --max-size 2 GiB");
}

static void test_config_file_takes_quotas_and_yields_by_account(void)
{
	assert_takes("quota = 1G\n[ Quota ]\nroot = 2G\n12345: NONE\n7 = 4 MiB\n",
		     ARGS("--quota", "0=3M"));
	assert_int_equal(config.quotas.usual, GIB);
	assert_int_equal(config.quotas.account_count, 3);
	assert_int_equal(config.quotas.accounts[0].bytes, 3 * MIB);
	assert_int_equal(config.quotas.accounts[1].uid, 12345);
	assert_int_equal(config.quotas.accounts[1].bytes, 0);
	assert_int_equal(config.quotas.accounts[2].bytes, 4 * MIB);
	assert_takes("quota = 1G\n", ARGS("--quota", "none"));
	assert_int_equal(config.quotas.usual, 0);
	assert_refuses("[quota]\nroot = 1G\n0 = 2G\n", 3, "already set on line 2");
	assert_refuses("[quota]\nno one = 1G\n", 2, "not 'no one'");
	assert_refuses("[quota]\nroot = lots\n", 2, "not 'lots'");
	assert_refuses("[quota]\nsize = 1G\n", 2, "belongs under [slubd]");
	assert_refuses("quota = root=1G\n", 1, "under [quota]");
	assert_refuses("[quota root]\n", 1, "unknown section");
}

static void test_config_file_limits_the_accounts(void)
{
	AUTO_FREE char *text = NULL;
	size_t length;
	FILE *out = open_memstream(&text, &length);

	for (unsigned at = 0; at < 10000; at++)
		fprintf(out, "%u = %u\n", at, at);
	assert_int_equal(fclose(out), 0);
	assert_refuses(text_format("[quota]\n%s10000 = 1\n", text), 10002, "at most 10000");
	assert_int_equal(config.quotas.accounts[9999].bytes, 9999);
}

static void test_config_file_tells_no_limit_from_none_given(void)
{
	assert_takes("[cache a]\nlimit = 5000000000\nsize = 8\n[cache b]\nsize = 8\n"
		     "[cache c]\nsize = 8\nlimit = none\n",
		     NULL);
	assert_cache(0, "a", 8, 0, SHM_NEVER_MERGE);
	assert_cache(2, "c", 8, 0, 0);
	assert_int_equal(config.caches[0].limit, 5000000000);
	assert_int_equal(config.caches[1].limit, SETTING_UNSET);
	assert_int_equal(config.caches[2].limit, 0);
	assert_refuses("[cache a]\nlimit = 1M\n", 2, "number of objects");
	assert_refuses("[cache a]\nlimit = 18446744073709551615\n", 2, "below 2^63");
}

static void test_config_file_takes_merging_dma_and_reserves(void)
{
	assert_takes(
		"merge = yes\n[cache a]\nsize = 8\nmerge = yes\n[cache b]\nsize = 8\nmerge = no\n"
		"[cache c]\nsize = 8\ndma = yes\nreserve = 7\n",
		NULL);
	assert_true(config.heap.merge);
	assert_cache(0, "a", 8, 0, SHM_CACHE_MERGE);
	assert_cache(1, "b", 8, 0, SHM_NEVER_MERGE);
	assert_cache(2, "c", 8, 0, SHM_CACHE_DMA | SHM_NEVER_MERGE);
	assert_int_equal(config.caches[1].reserve, 0);
	assert_int_equal(config.caches[2].reserve, 7);
	for (const char *const *key = ARGS("limit = 1", "reserve = 1", "dma = on", "debug = F");
	     *key; key++) {
		assert_refuses(text_format("[cache a]\nmerge = yes\n%s\n", *key), 3, "of its own");
		assert_refuses(text_format("[cache a]\n%s\nmerge = yes\n", *key), 3, "of its own");
	}
	assert_refuses("[cache a]\nreserve = 3\nlimit = 2\n", 3, "above the limit of 2");
	assert_refuses("[cache a]\nreserve = 1k\n", 2, "number of objects");
	assert_refuses("size = 1M\n[cache a]\nsize = 1M\nreserve = 5\n", 2, "at most 4 MiB");
}

static void test_config_file_takes_the_network(void)
{
	assert_takes("listen = [::1]:1 # here\nhttp: 127.0.0.1:2\nallow-plain = Yes\n", NULL);
	assert_string_equal(config.network.listen, "[::1]:1");
	assert_string_equal(config.network.http, "127.0.0.1:2");
	assert_true(config.network.allow_plain);
	assert_refuses("size = 1G\nhttp = 127.0.0.1:99999\n", 2, "99999");
	assert_refuses("size = 1G\nhttp = 0.0.0.0:1\n", 2, "allow-plain");
	assert_refuses("tls-ca = /ca\nsize = 1G\n", 1, "tls-key");
	assert_refuses("allow-plain = maybe\n", 1, "yes or no");
	assert_refuses("tls-ca = ca.pem\n", 1, "absolute path");
}

static void test_config_file_takes_debugging(void)
{
	const struct debug_settings *debug = &config.heap.debug;

	assert_takes(
		"debug = FZ,a*;P\ndebug = T,b ; c\nzero-on-free = yes\nfail-probability = 0.07 %\n"
		"fail-interval = 2\nfail-count = 3\nfail-seed = 4\n[cache a]\nsize = 8\ndebug = "
		"zU\n",
		NULL);
	assert_string_equal(debug->rules, "FZ,a*;P;T,b");
	assert_true(debug->zero_on_free && debug->has_probability);
	assert_int_equal(debug->fail_probability, 700);
	assert_true(debug->fail_interval == 2 && debug->fail_count == 3 && debug->fail_seed == 4);
	assert_cache(0, "a", 8, 0, SHM_DEBUG_RED_ZONE | SHM_DEBUG_USERS);
	assert_takes("debug = \"U,a*; Z,b\" # \"c\"\n", NULL);
	assert_string_equal(debug->rules, "U,a*; Z,b");
	assert_takes("debug = F\n", ARGS("--debug", "Z", "--debug=P,a"));
	assert_string_equal(debug->rules, "Z;P,a");
	assert_false(debug->has_probability);
	assert_refuses("debug = X\ndebug = F\n", 1, "unknown letter 'X'");
	assert_refuses("[cache a]\ndebug = F,a\n", 2, "letters FZPUTA");
	for (const char *const *bad = ARGS("101", "0.00001", "1e1", "%", "0,5"); *bad; bad++)
		assert_refuses(text_format("fail-probability = %s\n", *bad), 1, "a percentage");
}

static void test_config_file_names_the_nearest_key(void)
{
	static const char *const cases[][2] = {
		{ "szie", "size" },
		{ "MAX_SIZE", "max-size" },
		{ "backing", "backing-dir" },
		{ "huge-pages", "hugepages" },
		{ "release", "release-delay" },
		{ "size-class", "size-classes" },
	};

	for (size_t at = 0; at < ARRAY_SIZE(cases); at++)
		assert_refuses(text_format("# a\r\n\r\n%s = 1\r\n", cases[at][0]), 3,
			       text_format("'%s'; the nearest valid key is '%s'", cases[at][0],
					   cases[at][1]));
	assert_refuses("[cache a]\nalignment = 8\n", 2, "key is 'align'");
	assert_refuses("[cache a]\nhugepages = off\n", 2, "belongs under [slubd]");
	assert_refuses("align = 8\n", 1, "belongs under [cache NAME]");
	assert_refuses("destroy = yes\n", 1, "command line only");
	assert_refuses("config = /other\n", 1, "command line only");
}

static void test_config_file_names_the_line_of_a_bad_value(void)
{
	assert_refuses("\nsize = lots\nmax-size = more\n", 2, "size takes a size");
	assert_refuses("size =\n", 1, "not ''");
	assert_refuses("min-order = 11\nmax-order = 12\n", 1, "from 0 to 10");
	assert_refuses("socket = ~/s\n", 1, "absolute path");
	assert_refuses(text_format("socket = /%0107d\n", 0), 1, "108 bytes");
	assert_refuses("max-size = 1G\nsize = 2G\nmin-order = 1\n", 2, "above --max-size");
	assert_refuses("hugepages = require\nbacking-dir = /d\n", 2, "drop one");
	assert_refuses("group = 0\nsize = 1G\n", 1, "needs --socket");
	assert_refuses("size = 1G\n[slubd]\nSIZE = 1G\n", 3, "already set on line 1");
}

static void test_config_file_refuses_bad_syntax(void)
{
	assert_refuses("size = 1G\n  2G\nsiz = 1\n", 2, "expected 'key = value'");
	assert_refuses("\nsize 1G", 2, "expected 'key = value'");
	assert_refuses("= 1G\n", 1, "expected 'key = value'");
	assert_refuses("[slubd\n", 1, "must end with ']'");
	assert_refuses("[slubd] size = 1G\n", 1, "must end with ']'");
	assert_refuses("\n[slub]\n", 2, "unknown section [slub]");
	assert_refuses("[]\n", 1, "unknown section []");
	assert_refuses("socket = \"/a #b\n", 1, "no closing quote");
	assert_refuses("debug = \"U\",\"a*\"\n", 1, "after its closing quote");
	assert_refuses("debug = U,\"a*\"\n", 1, "has a quote");
	assert_refuses("debug = \"U,'a*'\"\n", 1, "has a quote");
	assert_refuses("socket = /a\"\n", 1, "a quote as part of its value");
	assert_refuses("socket = “/a”\n", 1, "a quote as part of its value");
	assert_refuses("[cache 'a']\n", 1, "without quotes");
	assert_refuses("socket = /s\xc2\xa0\n", 1, "no-break space");
	assert_refuses("socket = /s\x1a", 1, "control character 0x1a");
}

static void test_config_file_refuses_bad_caches(void)
{
	assert_refuses("[cache a]\n[cache b]\nsize = 8\n", 1, "cache a needs a size");
	assert_refuses("[cache a]\nsize = 8\n[cache b]", 3, "cache b needs a size");
	assert_refuses("[cache a]\nsize = 8\n[cache a]\n", 3, "already declared on line 1");
	assert_refuses("[cache a]\nsize = 8\nsize = 8\n", 3, "already set on line 2");
	assert_refuses("[cache]\n", 1, "empty");
	assert_refuses("[cache \"a\"]\n", 1, "without quotes");
	assert_refuses("[cache kmalloc-8]\n", 1, "general caches");
	assert_refuses("[cache a]\nsize = 0\n", 2, "not '0'");
	assert_refuses("[cache a]\nalign = 24\n", 2, "power of two");
	assert_refuses("[cache a]\nalign = 4M\n", 2, "power of two");
	assert_refuses("[cache a]\nhwcache-align = maybe\n", 2, "yes or no");
	assert_refuses("size = 1M\n[cache a]\nsize = 5M\n", 2, "at most 4 MiB");
}

static void test_config_file_cuts_nothing_short(void)
{
	int digits = CONFIG_FILE_MAX_LINE - (int)strlen("backing-dir = /");
	const char *directory = text_format("/%0*d", digits, 1);
	const char *name = text_format("%0*d", SHM_CACHE_NAME_SIZE - 1, 1);

	assert_takes(text_format("backing-dir = %s\r\n[cache %s]\nsize = 8\n", directory, name),
		     NULL);
	assert_string_equal(config.heap.backing_dir, directory);
	assert_cache(0, name, 8, 0, 0);
	assert_refuses(text_format("backing-dir = %s2\n", directory), 1, "limit is 197");
	assert_refuses(text_format("[cache %s2]\n", name), 1, "longer than 127");
}

static void test_config_file_limits_the_caches(void)
{
	AUTO_FREE char *text = NULL;
	size_t length;
	FILE *out = open_memstream(&text, &length);

	for (unsigned at = 0; at < 4000; at++)
		fprintf(out, "[cache c%u]\nsize = %u\n", at, at + 1);
	assert_int_equal(fclose(out), 0);
	assert_takes(text, NULL);
	assert_cache(3999, "c3999", 4000, 0, 0);
	assert_refuses(text_format("%s[cache more]\n", text), 8001, "at most 4000");
}

static void test_config_file_must_be_a_text_file(void)
{
	assert_takes("", NULL);
	file_write(path, "\nsize = 1%cG\n", 0);
	assert_int_equal(parse_file(path, NULL), -EINVAL);
	assert_contains(failure.text, ":2: the line has a NUL");
	file_write(path, "\xff\xfe#%c\n%c", 0, 0);
	assert_int_equal(parse_file(path, NULL), -EINVAL);
	assert_contains(failure.text, "UTF-16");
	assert_takes(text_format("%*s", CONFIG_FILE_MAX_SIZE, "size = 1G"), NULL);
	assert_int_equal(config.heap.size, GIB);
	assert_int_equal(parse(text_format("%*s", CONFIG_FILE_MAX_SIZE + 1, ""), NULL), -EFBIG);
	assert_int_equal(parse_file(temp_dir(), NULL), -EISDIR);
	must(unlink(path));
	assert_int_equal(parse_file(path, NULL), -ENOENT);
	assert_contains(failure.text, path);
	must(mkfifo(path, 0600));
	assert_int_equal(parse_file(path, NULL), -EINVAL);
	assert_contains(failure.text, "pipe");
}

static void test_config_file_says_what_needs_a_restart(void)
{
	static const char *const cases[][2] = {
		{ "socket = /s\nsize = 2G\n[cache a]\nsize = 8\n", "nothing" },
		{ "socket = /s\nquota = 1G\n[quota]\nroot = 1G\n", "nothing" },
		{ "socket = /s\nhttp = [::1]:1\n", "http" },
		{ "socket = /t\n", "socket" },
		{ "size = 1G\n", "socket" },
		{ "socket = /s\ngroup = 0\n", "group" },
		{ "socket = /s\nbacking-dir = /d\n", "backing-dir" },
		{ "socket = /s\nhugepages = off\nmin-order = 1\nmerge = yes\n",
		  "hugepages, merge" },
		{ "socket = /s\nfail-probability = 0\n", "fail-probability" },
		{ "socket = /s\nfail-probability = 1\n", "fail-probability" },
		{ "socket = /s\ntls-cert = /c\ntls-key = /k\ntls-ca = /a\n", "tls-cert" },
		{ "socket = /s\nrelease-delay = 1\n", "release-delay" },
	};

	assert_takes("socket = /s\nsize = 1G\n", NULL);

	struct config running = config;

	config_init(&config);
	for (size_t at = 0; at < ARRAY_SIZE(cases); at++) {
		assert_takes(cases[at][0], NULL);

		struct line names = config_needs_restart(&running, &config);

		assert_string_equal(*names.text ? names.text : "nothing", cases[at][1]);
	}
	config_deinit(&running);
}

static void test_config_file_check_starts_and_destroys_nothing(void)
{
	const char *directory = temp_dir();
	const char *const *check = ARGS("--check-config", "--config", config_path());

	assert_takes(text_format("socket = %s/s\nbacking-dir = %s/d\n", directory, directory),
		     ARGS("--check-config", "--destroy"));
	assert_int_equal(config.action, ACTION_CHECK_CONFIG);
	assert_int_equal(command_run(ARGS(test_variable("SLUBD")), check)->status, 0);
	must(rmdir(directory));
	file_write(path, "size = 2G\nmax-size = 1G\n");

	const struct output *output = command_run(ARGS(test_variable("SLUBD")), check);

	assert_int_equal(output->status, 2);
	assert_contains(output->err, text_format("%s:2: ", path));
}

static uint64_t cache_figure(const struct slubd *slubd, const char *name, const char *key)
{
	json_object *caches = json_member(slubctl_json(slubd, ARGS("slabinfo")), "caches");
	json_object *cache = json_find(caches, "name", name);

	return cache ? json_number(cache, key) : 0;
}

static void test_config_file_caches_get_their_reserves_and_are_merged(void)
{
	const char *text = "size = 8M\nhugepages = off\nmerge = yes\n[cache alike]\nsize = 64\n"
			   "limit = none\n[cache limited]\nsize = 64\nlimit = 9\n"
			   "[cache ready]\nsize = 64\nreserve = ";

	file_write(config_path(), "%s5000\n", text);

	struct slubd *slubd = slubd_start(ARGS("--config", path));

	assert_true(cache_figure(slubd, "ready", "objects") >= 5000);
	assert_int_equal(cache_figure(slubd, "limited", "limit"), 9);
	assert_contains(slubctl_run(slubd, ARGS("aliases"))->out, "alike");
	file_write(path, "%s20000\n", text);
	must(kill(slubd->pid, SIGHUP));
	wait_until(cache_figure(slubd, "ready", "objects") >= 20000);
	file_write(path, "%s200000\n", text);
	must(kill(slubd->pid, SIGHUP));
	wait_until(strstr(slubd_log(slubd), "declared cache ready: a reserve of 200000"));
	slubd_stop(slubd);

	const struct output *output = slubd_run(slubd, ARGS("--config", path));

	assert_int_equal(output->status, 1);
	assert_contains(output->err, "declared cache ready: a reserve of 200000");
}

static char *source_read(const char *name)
{
	AUTO_FREE char *text = file_read(text_format("%s/%s", test_variable("SOURCE_DIR"), name));

	return text_format("%s", text);
}

static void test_config_file_sample_parses_with_and_without_its_comments(void)
{
	char *sample = source_read("systemd/slubd.conf");
	struct config defaults;

	config_init(&defaults);
	assert_takes(sample, NULL);
	assert_int_equal(config_needs_restart(&defaults, &config).text[0], 0);
	assert_int_equal(config.heap.size, SETTING_UNSET);
	assert_int_equal(config.cache_count, 0);
	for (char *at = sample; (at = strstr(at, "\n#")); at++)
		if (islower((unsigned char)at[2]) || at[2] == '[')
			at[1] = ' ';
	assert_takes(sample, NULL);
	assert_int_equal(config.heap.size, 4 * GIB);
	assert_cache(0, "request", 192, 16, SHM_DEBUG_CHECKS | SHM_NEVER_MERGE);
}

static void test_config_file_sample_names_every_key(void)
{
	const char *sample = source_read("systemd/slubd.conf");
	const char *help = command_run(ARGS(test_variable("SLUBD"), "--help"), NULL)->out;
	unsigned keys = 0;

	for (const char *at = help; (at = strstr(at, "\n  --")); at++) {
		const char *name = at + strlen("\n  --");
		int length = (int)strcspn(name, " ");

		if (name[length + 1] == ' ' || strncmp(name, "config ", 7) == 0 ||
		    strncmp(name, "inspect ", 8) == 0)
			continue;
		assert_contains(sample, text_format("\n#%.*s = ", length, name));
		keys++;
	}
	assert_true(keys >= 20);
	assert_contains(sample, "\n#align = ");
	assert_contains(sample, "\n#hwcache-align = ");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_config_file_puts_each_key_in_its_field),
		TEST(test_config_file_means_the_same_however_it_is_typed),
		TEST(test_config_file_yields_to_options),
		TEST(test_config_file_takes_quotas_and_yields_by_account),
		TEST(test_config_file_limits_the_accounts),
		TEST(test_config_file_tells_no_limit_from_none_given),
		TEST(test_config_file_takes_merging_dma_and_reserves),
		TEST(test_config_file_takes_the_network),
		TEST(test_config_file_takes_debugging),
		TEST(test_config_file_names_the_nearest_key),
		TEST(test_config_file_names_the_line_of_a_bad_value),
		TEST(test_config_file_refuses_bad_syntax),
		TEST(test_config_file_refuses_bad_caches),
		TEST(test_config_file_cuts_nothing_short),
		TEST(test_config_file_limits_the_caches),
		TEST(test_config_file_must_be_a_text_file),
		TEST(test_config_file_says_what_needs_a_restart),
		TEST(test_config_file_check_starts_and_destroys_nothing),
		TEST(test_config_file_caches_get_their_reserves_and_are_merged),
		TEST(test_config_file_sample_parses_with_and_without_its_comments),
		TEST(test_config_file_sample_names_every_key),
	};

	support_init(&argc, argv);
	unsetenv("SLUB_SOCKET");
	return support_run(argv[1], tests);
}

#include "daemon/report/report.h"
#include "tests/control/wire.h"

static struct census_node nodes[] = {
	{ .node = 0,
	  .page_kind = PAGES_HUGETLB,
	  .total_bytes = 8 * MIB,
	  .free_bytes = 5 * MIB,
	  .backed_bytes = 6 * MIB,
	  .huge_bytes = 4 * MIB,
	  .active_bytes = 100 * KIB,
	  .free_blocks = { [0] = 3, [8] = 1, [10] = 1234567 } },
	{ .node = 2,
	  .page_kind = PAGES_SMALL,
	  .total_bytes = 8 * GIB,
	  .free_bytes = 8 * GIB - MIB,
	  .backed_bytes = 2 * MIB,
	  .active_bytes = 11 * KIB },
};

static struct census_cache caches[] = {
	{ .name = "inode",
	  .object_size = 100,
	  .stride = 112,
	  .align = 16,
	  .objects_per_slab = 292,
	  .pages_per_slab = 8,
	  .min_partial = 5,
	  .cpu_partial = 120,
	  .batch = 60,
	  .objects = 2044,
	  .active_objects = 1200,
	  .cpu_objects = 33,
	  .active_bytes = 134400,
	  .slab_bytes = 229376,
	  .empty_slabs = 1,
	  .partial_slabs = 2,
	  .full_slabs = 4 },
	{ .name = "kmalloc-large",
	  .large = true,
	  .objects = 2,
	  .active_objects = 2,
	  .slab_bytes = 3 * MIB,
	  .full_slabs = 2 },
	{ .name = "kmalloc-large", .large = true },
};

static struct census_client clients[] = {
	{ 7, 4242, 1000, "worker", true, 12, 5 * GIB },
	{ 8, 0, 0, "a \"b\"\n\x1b\xff", false, 0, 0 },
	{ 9, 1, 0, "", false, 0, 0 },
};

static const struct census census = {
	.age_ms = 25,
	.max_bytes = 32 * GIB,
	.persistent_objects = 9,
	.persistent_bytes = 10 * KIB,
	.cpu_bytes = 20 * KIB,
	.metadata_bytes = 300 * KIB,
	.unreachable_cpus = 3,
	.node_count = ARRAY_SIZE(nodes),
	.cache_count = ARRAY_SIZE(caches),
	.client_count = ARRAY_SIZE(clients),
	.nodes = nodes,
	.caches = caches,
	.clients = clients,
};

static const char *render(enum report_kind kind, enum report_format format,
			  const struct heap_job *job)
{
	char *text = report_render(&(struct report){ kind, &census, job }, format);

	assert_non_null(text);
	defer(free, text);
	return text;
}

/* Turns ' into ", so that the expected JSON can be read. */
static const char *json(const char *text)
{
	char *line = text_format("%s\n", text);

	for (char *quote = line; (quote = strchr(quote, '\''));)
		*quote = '"';
	return line;
}

static void test_report_find_wants_the_exact_name(void)
{
	enum report_kind kind;

	assert_true(report_find("buddyinfo, and more", 9, &kind));
	assert_int_equal(kind, REPORT_BUDDYINFO);
	assert_false(report_find("slab", 4, &kind));
	assert_false(report_find("clients\0", 8, &kind));
	assert_false(report_find("check", 5, &kind));
}

static void test_report_slabinfo_is_linux_format_2_1(void)
{
	assert_string_equal(
		render(REPORT_SLABINFO, REPORT_TEXT, NULL),
		"slabinfo - version: 2.1\n"
		"# name            <active_objs> <num_objs> <objsize> <objperslab> <pagesperslab> "
		": tunables <limit> <batchcount> <sharedfactor> "
		": slabdata <active_slabs> <num_slabs> <sharedavail>\n"
		"inode               1200   2044    112  292    8 "
		": tunables    0    0    0 : slabdata      6      7      0\n"
		"kmalloc-large          2      2 1572864    1  384 "
		": tunables    0    0    0 : slabdata      2      2      0\n"
		"kmalloc-large          0      0   4096    1    1 "
		": tunables    0    0    0 : slabdata      0      0      0\n");
}

static void test_report_slabinfo_as_json(void)
{
	const char *text = render(REPORT_SLABINFO, REPORT_JSON, NULL);
	const char *start = json(
		"{'age_ms':25,'caches':[{'name':'inode','large':false,'object_size':100,"
		"'stride':112,'align':16,'objects_per_slab':292,'pages_per_slab':8,'min_partial':5,"
		"'cpu_partial':120,'batch':60,'objects':2044,'active_objects':1200,'cpu_objects':"
		"33,"
		"'active_bytes':134400,'slab_bytes':229376,'empty_slabs':1,'partial_slabs':2,"
		"'full_slabs':4},{'name':'kmalloc-large','large':true,'object_size':1572864,"
		"'stride':1572864,");

	assert_memory_equal(text, start, strlen(start) - 1);
}

static void test_report_meminfo_sums_the_nodes(void)
{
	assert_string_equal(render(REPORT_MEMINFO, REPORT_TEXT, NULL),
			    "HeapTotal:           8396800 kB\n"
			    "HeapFree:            8392704 kB\n"
			    "Slab:                   4096 kB\n"
			    "Active:                  111 kB\n"
			    "Backed:                 8192 kB\n"
			    "HugePages:              4096 kB\n"
			    "Persistent:               10 kB\n"
			    "CpuLists:                 20 kB\n"
			    "Metadata:                300 kB\n"
			    "HeapMax:            33554432 kB\n"
			    "CountAge:                 25 ms\n"
			    "UnreachableCpus:           3\n"
			    "Node 0 HeapTotal:              8192 kB\n"
			    "Node 0 HeapFree:               5120 kB\n"
			    "Node 0 Slab:                   3072 kB\n"
			    "Node 0 Active:                  100 kB\n"
			    "Node 0 Backed:                 6144 kB\n"
			    "Node 0 HugePages:              4096 kB\n"
			    "Node 0 PageKind:            hugetlb\n"
			    "Node 2 HeapTotal:           8388608 kB\n"
			    "Node 2 HeapFree:            8387584 kB\n"
			    "Node 2 Slab:                   1024 kB\n"
			    "Node 2 Active:                   11 kB\n"
			    "Node 2 Backed:                 2048 kB\n"
			    "Node 2 HugePages:                 0 kB\n"
			    "Node 2 PageKind:              small\n");
	assert_string_equal(
		render(REPORT_MEMINFO, REPORT_JSON, NULL),
		json("{'total_bytes':8598323200,'free_bytes':8594128896,'slab_bytes':4194304,"
		     "'active_bytes':113664,'backed_bytes':8388608,'huge_bytes':4194304,"
		     "'persistent_bytes':10240,'persistent_objects':9,'cpu_bytes':20480,"
		     "'metadata_bytes':307200,'max_bytes':34359738368,'age_ms':25,"
		     "'unreachable_cpus':3,'nodes':["
		     "{'node':0,'page_kind':'hugetlb','total_bytes':8388608,'free_bytes':5242880,"
		     "'slab_bytes':3145728,'active_bytes':102400,'backed_bytes':6291456,"
		     "'huge_bytes':4194304},"
		     "{'node':2,'page_kind':'small','total_bytes':8589934592,"
		     "'free_bytes':8588886016,'slab_bytes':1048576,'active_bytes':11264,"
		     "'backed_bytes':2097152,'huge_bytes':0}]}"));
}

static void test_report_buddyinfo_is_as_linux(void)
{
	assert_string_equal(render(REPORT_BUDDYINFO, REPORT_TEXT, NULL),
			    "Node 0, zone   Normal      3      0      0      0      0      0      0"
			    "      0      1      0 1234567 \n"
			    "Node 2, zone   Normal      0      0      0      0      0      0      0"
			    "      0      0      0      0 \n");
	assert_string_equal(render(REPORT_BUDDYINFO, REPORT_JSON, NULL),
			    json("{'page_size':4096,'nodes':["
				 "{'node':0,'free_blocks':[3,0,0,0,0,0,0,0,1,0,1234567]},"
				 "{'node':2,'free_blocks':[0,0,0,0,0,0,0,0,0,0,0]}]}"));
}

static void test_report_clients_keeps_a_command_as_text(void)
{
	assert_string_equal(
		render(REPORT_CLIENTS, REPORT_TEXT, NULL),
		"     OWNER      PID    UID COMMAND          PATH      OBJECTS          BYTES\n"
		"         7     4242   1000 worker           rseq           12     5368709120\n"
		"         8        0      0 a\\x20\"b\"\\x0a\\x1b\\xff direct          0           "
		"   0\n"
		"         9        1      0 -                direct          0              0\n");
	assert_string_equal(
		render(REPORT_CLIENTS, REPORT_JSON, NULL),
		json("{'age_ms':25,'clients':["
		     "{'owner':7,'pid':4242,'uid':1000,'command':'worker','path':'rseq',"
		     "'objects':12,'bytes':5368709120},"
		     "{'owner':8,'pid':0,'uid':0,'command':'a \\'b\\'\\\\x0a\\\\x1b\\\\xff',"
		     "'path':'direct','objects':0,'bytes':0},"
		     "{'owner':9,'pid':1,'uid':0,'command':'','path':'direct',"
		     "'objects':0,'bytes':0}]}"));
}

static void test_report_check_gives_the_findings_and_a_verdict(void)
{
	struct heap_job sound = { .findings = { .slabs = 1, .objects = 64 } };
	struct heap_job damaged = { .findings = { 2, 128, 5, { "slab 1 is\nbad", "so is 2" } } };

	assert_string_equal(render(REPORT_CHECK, REPORT_TEXT, &sound),
			    "ok: 0 problems in 1 slab with 64 objects\n");
	assert_string_equal(render(REPORT_CHECK, REPORT_JSON, &sound),
			    json("{'ok':true,'problems':0,'slabs':1,'objects':64,'findings':[]}"));
	assert_string_equal(render(REPORT_CHECK, REPORT_TEXT, &damaged),
			    "slab 1 is\\x0abad\nso is 2\nand 3 more\n"
			    "damaged: 5 problems in 2 slabs with 128 objects\n");
	assert_string_equal(render(REPORT_CHECK, REPORT_JSON, &damaged),
			    json("{'ok':false,'problems':5,'slabs':2,'objects':128,"
				 "'findings':['slab 1 is\\\\x0abad','so is 2']}"));
	damaged.findings.problems = FINDINGS_KEPT;
	for (size_t at = 0; at < FINDINGS_KEPT; at++)
		damaged.findings.sentences[at] = "bad";
	assert_int_equal(line_count(render(REPORT_CHECK, REPORT_TEXT, &damaged)),
			 FINDINGS_KEPT + 1);
}

static void test_report_shrink_and_resize_say_what_changed(void)
{
	struct heap_job job = { .shrunk = { 3, 96 * KIB, 2 * MIB, 1 } };

	assert_string_equal(render(REPORT_SHRINK, REPORT_TEXT, &job),
			    "released 3 slabs (96 KiB); 2 MiB went back to the kernel\n"
			    "the lists of 1 CPU were out of slubd's reach, and stay\n");
	assert_string_equal(render(REPORT_SHRINK, REPORT_JSON, &job),
			    json("{'slabs':3,'slab_bytes':98304,'released_bytes':2097152,"
				 "'unreachable_cpus':1}"));
	assert_string_equal(render(REPORT_RESIZE, REPORT_TEXT, NULL),
			    "the heap's size is 8 GiB, and can be raised to 32 GiB\n");
	assert_string_equal(render(REPORT_RESIZE, REPORT_JSON, NULL),
			    json("{'total_bytes':8598323200,'max_bytes':34359738368}"));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_report_find_wants_the_exact_name),
		TEST(test_report_slabinfo_is_linux_format_2_1),
		TEST(test_report_slabinfo_as_json),
		TEST(test_report_meminfo_sums_the_nodes),
		TEST(test_report_buddyinfo_is_as_linux),
		TEST(test_report_clients_keeps_a_command_as_text),
		TEST(test_report_check_gives_the_findings_and_a_verdict),
		TEST(test_report_shrink_and_resize_say_what_changed),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

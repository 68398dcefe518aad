/* The exact form of each report, from a census that is made up. */
#include "daemon/report/outcome.h"
#include "daemon/report/report.h"
#include "tests/support/wire.h"

#include <event2/event.h>

#define ROW(Type, type, ...) \
	(&(Slubd__##Type){ PROTOBUF_C_MESSAGE_INIT(&slubd__##type##__descriptor), __VA_ARGS__ })
#define ROWS(field, array) .field = (array), .n_##field = ARRAY_SIZE(array)

static uint64_t some_blocks[11] = { [0] = 3, [8] = 1, [10] = 1234567 }, no_blocks[11];

static Slubd__Node *nodes[] = {
	ROW(Node, node, .node = 0, .page_kind = "hugetlb", .page_size = 2 * MIB,
	    .total_bytes = 8 * MIB, .free_bytes = 5 * MIB, .backed_bytes = 6 * MIB,
	    .huge_bytes = 4 * MIB, .active_bytes = 100 * KIB, ROWS(free_blocks, some_blocks)),
	ROW(Node, node, .node = 2, .page_kind = "small", .page_size = 4 * KIB,
	    .lacks_hugetlb = true, .total_bytes = 8 * GIB, .free_bytes = 8 * GIB - MIB,
	    .backed_bytes = 2 * MIB, .active_bytes = 11 * KIB, ROWS(free_blocks, no_blocks)),
};

static Slubd__Pool *pools[] = {
	ROW(Pool, pool, .node = 0, .slabs = 5, .objects = 1460, .active_objects = 1000,
	    .cpu_objects = 30),
	ROW(Pool, pool, .node = 2, .slabs = 2, .objects = 584, .active_objects = 200,
	    .cpu_objects = 3),
};

static Slubd__Cache *caches[] = {
	ROW(Cache, cache, .name = "inode", .index = 60, .serial = 61, .flags = SLUB_HWCACHE_ALIGN,
	    .limit = 5000, .aliases = 21, .colours = 22, .reserve = 23, .quarantined_objects = 24,
	    .unlocked_slabs = 25, .debug = SLUB_RED_ZONE | SLUB_TRACE, ROWS(nodes, pools),
	    .refills = 11, .flushes = 12, .growths = 13, .releases = 14, .failures = 15,
	    .remote_frees = 16, .active_slabs = 3, .waste_bytes = 24976, .object_size = 100,
	    .stride = 112, .align = 16, .objects_per_slab = 292, .pages_per_slab = 8,
	    .min_partial = 5, .cpu_partial = 120, .batch = 60, .objects = 2044,
	    .active_objects = 1200, .cpu_objects = 33, .active_bytes = 134400, .slab_bytes = 229376,
	    .empty_slabs = 1, .partial_slabs = 2, .full_slabs = 4),
	ROW(Cache, cache, .name = "kmalloc-large", .large = true, .objects = 2, .active_objects = 2,
	    .slab_bytes = 3 * MIB, .full_slabs = 2),
	ROW(Cache, cache, .name = "kmalloc-large", .large = true),
};

#define NO_ACCOUNT 3999999999U

static Slubd__Holding *of_worker[] = { ROW(Holding, holding, .cache = "inode", .objects = 12,
					   .bytes = 5 * GIB) };
static Slubd__Holding *of_loader[] = { ROW(Holding, holding, .cache = "inode", .objects = 9,
					   .bytes = 10 * KIB) };

static Slubd__Client *clients[] = {
	ROW(Client, client, .owner = 8, .command = "a \"b\"\\x0a\\x1b\\xff", .path = "direct"),
	ROW(Client, client, .owner = 7, .pid = 4242, .uid = NO_ACCOUNT, .command = "worker",
	    .path = "rseq", .program = 2, .quota = 4 * GIB, .over_quota = true, .objects = 12,
	    .bytes = 5 * GIB, ROWS(caches, of_worker), .holds = 17),
	ROW(Client, client, .owner = 9, .pid = 1, .command = "", .path = "direct"),
};

static Slubd__Program *programs[] = {
	ROW(Program, program, .program = 2, .uid = NO_ACCOUNT, .command = "worker", .clients = 1),
	ROW(Program, program, .program = 3, .command = "loader", .objects = 9, .bytes = 10 * KIB,
	    ROWS(caches, of_loader)),
};

static const Slubd__Statistics *statistics = ROW(
	Statistics, statistics, .age_ms = 25, .heap_id = 0xabc, .max_bytes = 32 * GIB,
	.persistent_objects = 9, .persistent_bytes = 10 * KIB, .queued_objects = 4,
	.queued_bytes = 5 * KIB, .lent_objects = 6, .lent_bytes = 7 * KIB, .map_bytes = 9 * KIB,
	.map_objects = 8, .cpu_bytes = 20 * KIB, .metadata_bytes = 300 * KIB, .unreachable_cpus = 3,
	ROWS(nodes, nodes), ROWS(caches, caches), ROWS(clients, clients), ROWS(programs, programs));

static struct report_sources sources;

static const char *kept(char *text)
{
	assert_non_null(text);
	defer(free, text);
	return text;
}

/* Stands in for the report's gathering. */
static const char *render_of(const Slubd__Statistics *counted, const char *path,
			     enum report_format format)
{
	static uint64_t no_faults[64];
	struct query_request request = { .path = { path, strlen(path) }, .format = format };
	struct census census = { .statistics = *counted };
	struct query_result result;
	struct report report;

	assert_int_equal(report_init(&report, &request, &result.failure), 0);
	census.statistics.caches =
		model_copy(&report.model, counted->caches, counted->n_caches * sizeof(void *));
	report.sources = &sources;
	report.census = &census;
	report.state = no_faults;
	report.message = *report.wildcards[0] ? (void *)counted->caches[0] : &census.statistics;
	report_render(&report, &result);
	report_deinit(&report);
	return kept(result.text);
}

static const char *render(const char *path, enum report_format format)
{
	return render_of(statistics, path, format);
}

/* Turns ' into ", so that the expected JSON can be read. */
static const char *quoted(const char *text)
{
	char *line = text_format("%s", text);

	for (char *quote = line; (quote = strchr(quote, '\''));)
		*quote = '"';
	return line;
}

static const char *json(const char *text)
{
	return text_format("%s\n", quoted(text));
}

static void test_report_wants_the_exact_path(void)
{
	static const struct heap_name wrong[] = {
		{ "slabinfo", 5 },    { "clients\0", 8 }, { "check", 5 },   { "/meminfo", 8 },
		{ "slab/", 5 },	      { "slab//map", 9 }, { "slab/a/", 7 }, { "slab/a\0b", 8 },
		{ "slab/a/b/c", 10 }, { "", 0 },
	};
	struct query_request request = { .path = { "buddyinfo, and more", 9 } };
	struct failure failure;
	struct report report;

	assert_int_equal(report_init(&report, &request, &failure), 0);
	assert_string_equal(report.kind->path, "buddyinfo");
	for (size_t at = 0; at < ARRAY_SIZE(wrong); at++) {
		request.path = wrong[at];
		assert_int_equal(report_init(&report, &request, &failure), -ENOENT);
	}
}

static void test_report_slabinfo_is_linux_format_2_1(void)
{
	assert_string_equal(
		render("slabinfo", REPORT_TEXT),
		"slabinfo - version: 2.1\n"
		"# name            <active_objs> <num_objs> <objsize> <objperslab> <pagesperslab> "
		": tunables <limit> <batchcount> <sharedfactor> "
		": slabdata <active_slabs> <num_slabs> <sharedavail>\n"
		"inode               1200   2044    112  292    8 "
		": tunables  120   60    5 : slabdata      6      7      0\n"
		"kmalloc-large          2      2 1572864    1  384 "
		": tunables    0    0    0 : slabdata      2      2      0\n"
		"kmalloc-large          0      0   4096    1    1 "
		": tunables    0    0    0 : slabdata      0      0      0\n");
}

static void test_report_slabinfo_as_json(void)
{
	const char *text = render("slabinfo", REPORT_JSON);
	const char *start = json(
		"{'age_ms':25,'caches':[{'name':'inode','large':false,'object_size':100,"
		"'stride':112,'align':16,'objects_per_slab':292,'pages_per_slab':8,'min_partial':5,"
		"'cpu_partial':120,'batch':60,'objects':2044,'active_objects':1200,'cpu_objects':"
		"33,"
		"'active_bytes':134400,'slab_bytes':229376,'empty_slabs':1,'partial_slabs':2,"
		"'full_slabs':4,'active_slabs':3,'waste_bytes':24976,'limit':5000,'flags':65536,"
		"'index':60,'serial':61,'refills':11,'flushes':12,'growths':13,'releases':14,"
		"'failures':15,'remote_frees':16,'nodes':["
		"{'node':0,'slabs':5,'objects':1460,'active_objects':1000,'cpu_objects':30},"
		"{'node':2,'slabs':2,'objects':584,'active_objects':200,'cpu_objects':3}],"
		"'packed':false,'aliases':21,'colours':22,'reserve':23,'quarantined_objects':24,"
		"'unlocked_slabs':25,'debug':301989888,'growth':0,'failing':false,"
		"'queued_objects':0,'lent_objects':0,'alias_names':[],'map_objects':0},"
		"{'name':'kmalloc-large','large':true,'object_size':1572864,"
		"'stride':1572864,");

	assert_memory_equal(text, start, strlen(start) - 1);
}

#define NODES_JSON                                                                                 \
	"[{'node':0,'page_kind':'hugetlb','page_size':2097152,'lacks_hugetlb':false,"              \
	"'total_bytes':8388608,'free_bytes':5242880,'slab_bytes':3145728,'active_bytes':102400,"   \
	"'backed_bytes':6291456,'huge_bytes':4194304,'free_blocks':[3,0,0,0,0,0,0,0,1,0,1234567]}" \
	","                                                                                        \
	"{'node':2,'page_kind':'small','page_size':4096,'lacks_hugetlb':true,"                     \
	"'total_bytes':8589934592,'free_bytes':8588886016,'slab_bytes':1048576,"                   \
	"'active_bytes':11264,'backed_bytes':2097152,'huge_bytes':0,"                              \
	"'free_blocks':[0,0,0,0,0,0,0,0,0,0,0]}]"

static void test_report_meminfo_sums_the_nodes(void)
{
	assert_string_equal(render("meminfo", REPORT_TEXT),
			    "HeapTotal:           8396800 kB\n"
			    "HeapFree:            8392704 kB\n"
			    "Slab:                   4096 kB\n"
			    "Active:                  111 kB\n"
			    "Backed:                 8192 kB\n"
			    "HugePages:              4096 kB\n"
			    "Persistent:               10 kB\n"
			    "Queued:                    5 kB\n"
			    "Lent:                      7 kB\n"
			    "Maps:                      9 kB\n"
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
			    "Node 0 PageSize:               2048 kB\n"
			    "Node 0 HugetlbFallback:           0\n"
			    "Node 2 HeapTotal:           8388608 kB\n"
			    "Node 2 HeapFree:            8387584 kB\n"
			    "Node 2 Slab:                   1024 kB\n"
			    "Node 2 Active:                   11 kB\n"
			    "Node 2 Backed:                 2048 kB\n"
			    "Node 2 HugePages:                 0 kB\n"
			    "Node 2 PageKind:              small\n"
			    "Node 2 PageSize:                  4 kB\n"
			    "Node 2 HugetlbFallback:           1\n");
	assert_string_equal(
		render("meminfo", REPORT_JSON),
		json("{'age_ms':25,'total_bytes':8598323200,'free_bytes':8594128896,"
		     "'slab_bytes':4194304,'active_bytes':113664,'backed_bytes':8388608,"
		     "'huge_bytes':4194304,'persistent_bytes':10240,'persistent_objects':9,"
		     "'cpu_bytes':20480,'metadata_bytes':307200,'max_bytes':34359738368,"
		     "'unreachable_cpus':3,'nodes':" NODES_JSON
		     ",'heap_id':'0x0000000000000abc','queued_bytes':5120,"
		     "'queued_objects':4,'lent_bytes':7168,'lent_objects':6,"
		     "'map_bytes':9216,'map_objects':8}"));
}

static void test_report_buddyinfo_is_as_linux(void)
{
	assert_string_equal(render("buddyinfo", REPORT_TEXT),
			    "Node 0, zone   Normal      3      0      0      0      0      0      0"
			    "      0      1      0 1234567 \n"
			    "Node 2, zone   Normal      0      0      0      0      0      0      0"
			    "      0      0      0      0 \n");
	assert_string_equal(render("buddyinfo", REPORT_JSON),
			    json("{'page_size':4096,'nodes':" NODES_JSON "}"));
}

static void test_report_cache_has_linux_attributes(void)
{
	assert_string_equal(render("slab/inode", REPORT_TEXT),
			    "object_size    100\n"
			    "slab_size      112\n"
			    "align          16\n"
			    "hwcache_align  1\n"
			    "objs_per_slab  292\n"
			    "order          3\n"
			    "min_partial    5\n"
			    "cpu_partial    120\n"
			    "batchcount     60\n"
			    "limit          5000\n"
			    "reserve        23\n"
			    "aliases        21\n"
			    "colours        22\n"
			    "packed         0\n"
			    "cache_dma      0\n"
			    "unlocked_slabs 25\n"
			    "quarantined    24\n"
			    "sanity_checks  0\n"
			    "red_zone       1\n"
			    "poison         0\n"
			    "store_user     0\n"
			    "trace          1\n"
			    "failslab       0\n"
			    "objects        1200 N0=1000 N2=200\n"
			    "total_objects  2044 N0=1460 N2=584\n"
			    "cpu_objects    33 N0=30 N2=3\n"
			    "slabs          7 N0=5 N2=2\n"
			    "cpu_slabs      3\n"
			    "partial        2\n"
			    "full           4\n"
			    "empty          1\n"
			    "active_bytes   134400\n"
			    "slab_bytes     229376\n"
			    "waste_bytes    24976\n"
			    "alloc_refill   11\n"
			    "cpuslab_flush  12\n"
			    "alloc_slab     13\n"
			    "free_slab      14\n"
			    "alloc_failed   15\n"
			    "free_remote    16\n");
	assert_string_equal(render("slab/inode/slabs", REPORT_TEXT), "7 N0=5 N2=2\n");
	assert_string_equal(render("slab/inode/objects", REPORT_JSON), json("{'objects':1200}"));
	assert_string_equal(render("slab", REPORT_TEXT), "inode\nkmalloc-large\nkmalloc-large\n");
}

static void test_report_clients_puts_the_largest_first(void)
{
	assert_string_equal(
		render("clients", REPORT_TEXT),
		"     OWNER      PID ACCOUNT    COMMAND          PATH      OBJECTS          BYTES"
		"  HOLDS          QUOTA\n"
		"         7     4242 3999999999 worker           rseq           12     5368709120"
		"     17     4294967296 over\n"
		"                    in inode                                   12     5368709120\n"
		"         8        0 root       a\\x20\"b\"\\x0a\\x1b\\xff direct          0"
		"              0      0              -\n"
		"         9        1 root       -                direct          0              0"
		"      0              -\n\n"
		"   PROGRAM    STATE ACCOUNT    COMMAND         CLIENTS    OBJECTS          BYTES\n"
		"         3     gone root       loader                0          9          10240\n"
		"                    in inode                                    9          "
		"10240\n");

	const char *text = render("clients", REPORT_JSON);

	assert_contains(
		text,
		quoted("{'age_ms':25,'clients':[{'owner':7,'pid':4242,'uid':3999999999,"
		       "'account':'3999999999','command':'worker','path':'rseq','program':2,"
		       "'quota':4294967296,'over_quota':true,'objects':12,'bytes':5368709120,"
		       "'caches':[{'cache':'inode','objects':12,'bytes':5368709120,'growth':0}],"
		       "'holds':17,'held_bytes':0,'held':[],'pinned_objects':0,"
		       "'pinned_bytes':0,'pinned':[],'growth':0,'pinned_growth':0,'claims':0,'"
		       "claimed_bytes':0},"));
	assert_contains(text, quoted("'command':'a \\'b\\'\\\\x0a\\\\x1b\\\\xff','path':'direct'"));
	assert_contains(
		text,
		quoted("'programs':[{'program':3,'uid':0,'account':'root',"
		       "'command':'loader','clients':0,'objects':9,'bytes':10240,'caches':[{"));
}

static void test_report_metrics_keep_the_failures_of_a_destroyed_cache(void)
{
	Slubd__Cache *cache[] = { ROW(Cache, cache, .name = "a", .index = 70, .serial = 1,
				      .failures = 5) };
	const Slubd__Statistics *one = ROW(Statistics, statistics, ROWS(caches, cache));

	assert_contains(render_of(one, "metrics", REPORT_TEXT),
			"\nslubd_allocation_failures_total 5\n");
	cache[0]->failures = 6;
	assert_contains(render_of(one, "metrics", REPORT_TEXT),
			"\nslubd_allocation_failures_total 6\n");
	cache[0]->serial++;
	cache[0]->failures = 2;
	assert_contains(render_of(one, "metrics", REPORT_TEXT),
			"\nslubd_allocation_failures_total 8\n");
}

static void test_report_metrics_name_what_alerts_need(void)
{
	const char *text = render("metrics", REPORT_TEXT);

	assert_contains(text, "\nslubd_heap_size_bytes 8598323200\n");
	assert_contains(text, "\nslubd_heap_free_bytes 8594128896\n");
	assert_contains(text, "\nslubd_count_age_seconds 0.025\n");
	assert_contains(text, "\nslubd_node_hugetlb_fallback{node=\"0\"} 0\n"
			      "slubd_node_hugetlb_fallback{node=\"2\"} 1\n");
	assert_contains(text, "# TYPE slubd_cache_failures_total counter\n");
	assert_contains(text, "\nslubd_cache_failures_total{cache=\"inode\"} 15\n");
	assert_contains(text, quoted("\nslubd_client_bytes{owner='7',pid='4242',command='worker',"
				     "account='3999999999'} 5368709120\n"));
	assert_contains(text, quoted("\nslubd_program_bytes{program='3',command='loader',"
				     "account='root'} 10240\n"));
}

static size_t occurrences(const char *text, const char *part)
{
	size_t count = 0;

	for (; *text; text++)
		count += *text == *part && strncmp(text, part, strlen(part)) == 0;
	return count;
}

static void test_report_metrics_stay_bounded_at_the_heap_s_limits(void)
{
	AUTO_MODEL struct model model = { 0 };
	Slubd__Statistics big = SLUBD__STATISTICS__INIT;

	for (uint32_t at = 0; at < SHM_MAX_CACHES; at++)
		model_add(&model, &big, caches,
			  MESSAGE(&model, Cache, cache, .name = text_format("c%u", at),
				  .slab_bytes = at));
	for (uint32_t at = 0; at < SHM_MAX_CLIENTS; at++)
		model_add(&model, &big, clients,
			  MESSAGE(&model, Client, client, .owner = at, .bytes = at, .command = ""));

	const char *text = render_of(&big, "metrics", REPORT_TEXT);

	assert_int_equal(occurrences(text, "\nslubd_cache_objects{"), 256);
	assert_int_equal(occurrences(text, "\nslubd_client_bytes{"), 100);
	assert_contains(text, "{cache=\"c4095\"}");
	assert_contains(text, "{owner=\"8191\",");
	assert_contains(text, "\nslubd_clients 8192\n");
}

static void test_report_check_gives_the_findings_and_a_verdict(void)
{
	struct heap_job sound = { .findings = { .slabs = 1, .objects = 64 } };
	struct heap_job damaged = { .findings = { 2, 128, 5, { "slab 1 is\nbad", "so is 2" } } };

	assert_string_equal(kept(outcome_of_check(&sound.findings, REPORT_TEXT)),
			    "ok: 0 problems in 1 slab with 64 objects\n");
	assert_string_equal(kept(outcome_of_check(&sound.findings, REPORT_JSON)),
			    json("{'ok':true,'problems':0,'slabs':1,'objects':64,'findings':[]}"));
	assert_string_equal(kept(outcome_of_check(&damaged.findings, REPORT_TEXT)),
			    "slab 1 is\\x0abad\nso is 2\nand 3 more\n"
			    "damaged: 5 problems in 2 slabs with 128 objects\n");
	assert_string_equal(kept(outcome_of_check(&damaged.findings, REPORT_JSON)),
			    json("{'ok':false,'problems':5,'slabs':2,'objects':128,"
				 "'findings':['slab 1 is\\\\x0abad','so is 2']}"));
	damaged.findings.problems = FINDINGS_KEPT;
	for (size_t at = 0; at < FINDINGS_KEPT; at++)
		damaged.findings.sentences[at] = "bad";
	assert_int_equal(line_count(kept(outcome_of_check(&damaged.findings, REPORT_TEXT))),
			 FINDINGS_KEPT + 1);
}

static void test_report_shrink_and_resize_say_what_changed(void)
{
	struct heap_job job = { .shrink = { .slabs = 3, 96 * KIB, 2 * MIB, 1 } };
	const Slubd__Resized *resized =
		ROW(Resized, resized, .total_bytes = 8 * GIB + 8 * MIB, .max_bytes = 32 * GIB);

	assert_string_equal(kept(outcome_of_shrink(&job, REPORT_TEXT)),
			    "released 3 slabs (96 KiB); 2 MiB went back to the kernel\n"
			    "the lists of 1 CPU were out of slubd's reach, and stay\n");
	assert_string_equal(kept(outcome_of_shrink(&job, REPORT_JSON)),
			    json("{'slabs':3,'slab_bytes':98304,'released_bytes':2097152,"
				 "'unreachable_cpus':1}"));
	assert_string_equal(kept(outcome_of_resize(resized, REPORT_TEXT)),
			    "the heap's size is 8 GiB, and can be raised to 32 GiB\n");
	assert_string_equal(kept(outcome_of_resize(resized, REPORT_JSON)),
			    json("{'total_bytes':8598323200,'max_bytes':34359738368}"));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_report_wants_the_exact_path),
		TEST(test_report_slabinfo_is_linux_format_2_1),
		TEST(test_report_slabinfo_as_json),
		TEST(test_report_meminfo_sums_the_nodes),
		TEST(test_report_buddyinfo_is_as_linux),
		TEST(test_report_cache_has_linux_attributes),
		TEST(test_report_clients_puts_the_largest_first),
		TEST(test_report_metrics_keep_the_failures_of_a_destroyed_cache),
		TEST(test_report_metrics_name_what_alerts_need),
		TEST(test_report_metrics_stay_bounded_at_the_heap_s_limits),
		TEST(test_report_check_gives_the_findings_and_a_verdict),
		TEST(test_report_shrink_and_resize_say_what_changed),
	};

	support_init(&argc, argv);

	struct event_base *events = event_base_new();

	/* A report waits only briefly for the name of an account. */
	assert_int_equal(accounts_new(&sources.accounts, events), 0);
	accounts_look_up(sources.accounts, 0);
	wait_until(!strcmp(accounts_name(sources.accounts, 0).text, "root"));

	int status = support_run(argv[1], tests);

	accounts_free(sources.accounts);
	event_base_free(events);
	return status;
}

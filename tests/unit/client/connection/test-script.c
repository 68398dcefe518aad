#include "client/connection/script.h"
#include "tests/support/support.h"

/* Returns the script in a line of words, or "(none)" if the first is no interpreter. */
static const char *script_of(const char *line)
{
	char *words[16] = { 0 }, *rest = text_format("%s", line);

	for (size_t at = 0; rest; at++)
		words[at] = strsep(&rest, " ");
	if (!interpreter_find(words[0]))
		return "(none)";

	struct text script = script_find(interpreter_find(words[0]), words + 1);

	return text_format("%.*s", (int)script.length, script.start);
}

static void test_script_is_the_first_operand(void)
{
	static const char *const lines[][2] = {
		{ "python a.py -c x", "a.py" },
		{ "python3.13t -OO -W ignore -Xdev -u /srv/a.py", "a.py" },
		{ "python3.11-dbg -uW error --check-hash-based-pycs always a.py", "a.py" },
		{ "pypy3 -Wignore::mymodule -- -a.py", "-a.py" },
		{ "python3 -m shop.worker b.py", "shop.worker" },
		{ "python3 -Bum shop", "shop" },
		{ "python3 -Imshop", "shop" },
		{ "python3 /srv/shop/__main__.py", "shop" },
		{ "python3 ../shop//", "shop" },
		{ "python3 /dev/shm/a.py", "a.py" },
		{ "perl5.36-x86_64-linux-gnu -I lib -Mfeature=say -i.orig -d:Tracer a.pl", "a.pl" },
		{ "ruby3.1 -r bundler/setup -W:no-deprecated --disable gems a.rb", "a.rb" },
		{ "nodejs --max-old-space-size=512 -r hook --import x.mjs a.js", "a.js" },
		{ "bun run a.ts", "a.ts" },
		{ "deno run -A --config deno.json a.ts", "a.ts" },
		{ "php8.2 -d ffi.enable=1 -f a.php", "a.php" },
		{ "luajit-2.1.0-beta3 -e x=1 -l mod -O3 a.lua", "a.lua" },
		{ "java -Xmx1g -ea -cp lib/x.jar @options com.example.Main x", "com.example.Main" },
		{ "java -Dp=1 -jar /opt/shop.jar", "shop.jar" },
		{ "java -p mods --module=shop/com.example.Main", "com.example.Main" },
		{ "dotnet exec Shop.dll", "Shop.dll" },
		{ "julia -t 4 --project=. a.jl", "a.jl" },
		{ "R --no-echo --no-restore --file=a.R --args x", "a.R" },
		{ "tclsh8.6 -encoding utf-8 a.tcl", "a.tcl" },
		{ "bash -eo pipefail a.sh", "a.sh" },
	};

	for (size_t at = 0; at < ARRAY_SIZE(lines); at++)
		assert_string_equal(script_of(lines[at][0]), lines[at][1]);
}

static void test_script_is_empty_without_a_file(void)
{
	static const char *const lines[] = {
		"python3",
		"python3 -c code a.py",
		"python3 -Sccode a.py",
		"python3 - a.py",
		"python3 -m",
		"python3 -W",
		"python3 --",
		"python3 .",
		"python3 /dev/fd/63",
		"perl -lne code a.txt",
		"node --eval=code a",
		"sh -ec code a",
		"deno eval code",
	};

	for (size_t at = 0; at < ARRAY_SIZE(lines); at++)
		assert_string_equal(script_of(lines[at]), "");
}

static void test_script_is_only_an_interpreter_s(void)
{
	static const char *const lines[] = {
		"node_exporter a",
		"node2vec a",
		"python-server a",
		"shop a",
		"php-fpm8.2 a",
		"7 a",
		" a",
	};

	for (size_t at = 0; at < ARRAY_SIZE(lines); at++)
		assert_string_equal(script_of(lines[at]), "(none)");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_script_is_the_first_operand),
		TEST(test_script_is_empty_without_a_file),
		TEST(test_script_is_only_an_interpreter_s),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}

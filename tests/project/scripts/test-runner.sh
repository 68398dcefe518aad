#!/usr/bin/env bash
# scripts/test, on a small project whose tests pass, fail, skip and crash on purpose.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"
unset CI SLUBD_BUILD_DIR
export SLUBD_SKIP_PACKAGES=1

PROJECT=$SCRATCH/project
mkdir "$PROJECT"
cp -r "$SOURCE_DIR/scripts" "$PROJECT"
rm "$PROJECT/scripts/check-layers"
printf "option('%s', type: 'boolean')\n" tests bench >"$PROJECT/meson_options.txt"
cat >"$PROJECT/meson.build" <<'END'
project('trial', 'c')
test('cmocka', executable('cases', 'cases.c', dependencies: dependency('cmocka')))
test('tap', find_program('printf'), args: 'ok 1 - a\nok 2 - b\n1..2\n', protocol: 'tap')
test('plain', find_program('true'))
test('slow', find_program('false'), suite: 'all')
END
cat >"$PROJECT/cases.c" <<'END'
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdlib.h>
#include <unistd.h>
#include <cmocka.h>

static void obeys(void **state)
{
	if (getenv("FAIL"))
		fail_msg("as ordered");
	if (getenv("SKIP"))
		skip();
}

static void passes(void **state)
{
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(obeys), cmocka_unit_test(obeys), cmocka_unit_test(passes),
	};
	cmocka_set_test_filter(getenv("FILTER"));
	return cmocka_run_group_tests(tests, NULL, NULL) || getenv("FAIL_AT_EXIT");
}
END

# expect_summary STATUS LAST_LINE [ARGUMENT...]
expect_summary() {
	expect_status "$1" "$PROJECT/scripts/test" "${@:3}"
	[[ $(tail -n 1 output) == "$2" ]]
}

test_cases_are_counted_one_by_one() {
	expect_summary 0 '6 passed, 0 failed'
}

test_failures_are_counted_and_shown() {
	FAIL=1 expect_summary 1 '4 passed, 2 failed'
	expect_output 'as ordered'
}

test_a_program_that_fails_after_its_cases_is_a_failure() {
	FAIL_AT_EXIT=1 expect_summary 1 '6 passed, 1 failed'
}

test_a_program_that_runs_no_case_is_a_failure() {
	FILTER=none expect_summary 1 '3 passed, 1 failed'
}

test_a_skip_fails_only_in_ci() {
	SKIP=1 expect_summary 0 '4 passed, 0 failed, 2 skipped'
	SKIP=1 CI=true expect_summary 1 '4 passed, 2 failed'
}

test_the_cases_of_pytest_are_counted() {
	mkdir pytest
	cp -r "$PROJECT"/{scripts,meson_options.txt} pytest
	cat >pytest/meson.build <<-'END'
		project('trial')
		test('pytest', find_program('/usr/bin/python3'), args: ['-m', 'pytest', files('test_a.py')])
	END
	cat >pytest/test_a.py <<-'END'
		import pytest
		@pytest.mark.parametrize("n", range(5))
		def test_small(n): assert n < 3
		def test_error(no_such_fixture): pass
		def test_skipped(): pytest.skip()
	END
	PROJECT=pytest expect_summary 1 '3 passed, 3 failed, 1 skipped'
}

test_a_failed_stage_does_not_stop_the_next() {
	expect_summary 1 '12 passed, 2 failed' suite suite
}

test_a_broken_build_is_a_failure() {
	cp -r "$PROJECT" broken
	echo 'not C' >broken/cases.c
	PROJECT=broken expect_summary 1 '0 passed, 1 failed'
	expect_output 'cases\.c:1.*error'
}

test_python_needs_annotations_except_in_tests() {
	mkdir -p python/{tests/a,tests/b,tools}
	cp -r "$PROJECT/scripts" python
	printf 'def same(x):\n    return x\n' | tee python/tests/{a,b}/same.py
	PROJECT=python expect_summary 0 '2 passed, 0 failed' python
	printf '#!/usr/bin/python3\nimport os\n\n\ndef same(x):\n    return x\n' >python/tools/same
	chmod +x python/tools/same
	PROJECT=python expect_summary 1 '0 passed, 2 failed' python
	expect_output '^tools/same:2.* F401'
	expect_output '^tools/same:5.*annotation'
}

test_tidy_tells_a_leak_from_a_variable_that_frees_itself() {
	mkdir tidy
	cp -r "$PROJECT"/{scripts,meson_options.txt} "$SOURCE_DIR/.clang-tidy" tidy
	printf "project('trial', 'c')\nexecutable('main', 'main.c')\n" >tidy/meson.build
	cat >tidy/main.c <<-'END'
		#include <stdlib.h>
		#define AUTO_FREE __attribute__((cleanup(release)))
		void release(char **pointer) { free(*pointer); }
		int main(void) { AUTO_FREE char *text = malloc(1); return !text; }
	END
	PROJECT=tidy expect_summary 0 '1 passed, 0 failed' tidy
	echo 'int leak(void) { char *other = malloc(1); return !other; }' >>tidy/main.c
	PROJECT=tidy expect_summary 1 '0 passed, 1 failed' tidy
	expect_output "leak of memory pointed to by 'other'"
}

test_an_unknown_argument_is_refused() {
	expect_status 1 "$PROJECT/scripts/test" --al
	expect_output "unknown argument '--al'"
}

run_test_functions

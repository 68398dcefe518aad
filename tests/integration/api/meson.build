add_languages('cpp', native: false)
libslub_env = test_env + {'LIBSLUB': libslub_shared.full_path()}

api_tests = {}
foreach name : ['alloc', 'bad-input', 'cache', 'connect', 'cxx', 'debug', 'model', 'quota',
  'quota-model', 'realloc', 'ref', 'sheaf', 'syscalls']
  exe = executable('test-' + name, 'test-' + name + '.c', name == 'cxx' ? 'user.cpp' : [],
    cpp_args: ['-std=c++11', '-Wpedantic', '-Wconversion', '-Wshadow'],
    dependencies: [test_support, libslub])
  api_tests += {name: exe}
  test(name, exe, env: test_env, depends: test_depends, suite: 'api', timeout: 120)
  test(name + '-no-rseq', exe, args: '--no-rseq',
    env: test_env, depends: test_depends, suite: 'api', timeout: 120)
endforeach

foreach name : ['bulk', 'large', 'names', 'read-only', 'space']
  test(name, executable('test-' + name, 'test-' + name + '.c', dependencies: [test_support, libslub]),
    env: test_env, depends: test_depends, suite: 'api', timeout: 120)
endforeach

# It is static, since it runs itself as a setuid program, whose loader ignores the build tree.
test('programs',
  executable('test-programs', 'test-programs.c', dependencies: [test_support, libslub_static]),
  env: test_env, depends: test_depends, suite: 'api', timeout: 120)

# Half of its workers are without rseq.
test('stress', executable('test-stress', 'test-stress.c', dependencies: [test_support, libslub]),
  env: test_env, depends: test_depends, suite: 'api', timeout: 120, kwargs: alone)

test('linkage', executable('test-linkage', 'test-linkage.c', dependencies: test_support),
  env: libslub_env + {'LIBSLUB_ARCHIVE': libslub_archive.full_path()},
  depends: [libslub_shared, libslub_archive], suite: 'api')

# Alone, since any other test's daemon could take the pages.
test('hugetlb', executable('test-hugetlb', 'test-hugetlb.c', dependencies: [test_support, libslub]),
  env: test_env, depends: test_depends, suite: ['api', 'all'], timeout: 120, kwargs: alone)

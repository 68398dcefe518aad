life_dependencies = [
  test_support,
  libslub,
  declare_dependency(link_with: static_library('churn', 'churn.c', dependencies: test_support)),
]
on_both_paths = ['death', 'fork', 'interrupt', 'restart']
as_root = ['directory', 'privileges', 'tmpfs']

foreach name : on_both_paths + as_root + [
  'backing-dir', 'crowd', 'fill', 'host', 'inherit', 'keeper', 'memory', 'timeout', 'waits',
]
  exe = executable('test-' + name, 'test-' + name + '.c', dependencies: life_dependencies)
  test(name, exe, env: test_env, depends: test_depends, timeout: 120,
    suite: name in as_root + ['crowd', 'inherit'] ? ['life', 'all'] : 'life')
  if name in on_both_paths
    test(name + '-no-rseq', exe, args: '--no-rseq',
      env: test_env, depends: test_depends, suite: 'life', timeout: 120)
  endif
endforeach

test('dlclose',
  executable('test-dlclose', 'test-dlclose.c',
    dependencies: [test_support, dependency('dl')]),
  env: libslub_env, depends: test_depends + libslub_shared, suite: 'life', timeout: 120)

foreach name, suite : {'start': 'life', 'start-kills': ['life', 'all']}
  test(name,
    executable('test-' + name, 'test-' + name + '.c', 'private.c',
      dependencies: [life_dependencies, dependency('dl')]),
    env: libslub_env, depends: test_depends, suite: suite, timeout: 120)
endforeach

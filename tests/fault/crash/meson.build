if host_machine.cpu_family() not in ['x86_64', 'aarch64']
  test('crash', find_program('sh'), suite: 'crash',
    args: ['-c', 'echo "skipped: the crash points are set with x86-64 or aarch64 instructions"; exit 77'])
  subdir_done()
endif

crash_dependencies = [test_support, libslub, proto, dependency('dl')]
crash_common = static_library('crash', 'admin.c', 'remains.c', 'stock.c', 'tracee.c',
  dependencies: crash_dependencies)

test('crash-batches', executable('test-batches', 'test-batches.c',
  dependencies: crash_dependencies, link_with: crash_common), suite: 'crash', timeout: 120)

foreach name, sources : {
  'client': ['calls.c', 'library.c', 'trail.c'],
  'daemon': ['requests.c', 'watch.c', 'world.c'],
}
  if name == 'daemon' and host_machine.cpu_family() != 'x86_64'
    test('crash-daemon', find_program('sh'), suite: 'crash',
      args: ['-c', 'echo "skipped: the daemon is watched with x86-64 instructions"; exit 77'])
    continue
  endif
  exe = executable('test-' + name, 'test-' + name + '.c', sources,
    dependencies: crash_dependencies, link_with: crash_common)
  test('crash-' + name, exe, env: test_env, depends: test_depends,
    suite: ['crash', 'sample'], timeout: 600, kwargs: long)
  # The sanitizers make each call five times as long, and add no state that a kill could leave.
  if get_option('b_sanitize') == 'none'
    test('crash-' + name + '-exhaustive', exe, args: '--exhaustive',
      env: test_env, depends: test_depends, suite: ['crash', 'all'], timeout: 1800, kwargs: longest)
  endif
endforeach

if host_machine.cpu_family() == 'x86_64'
  exe = executable('test-migration', 'test-migration.c', 'watch.c',
    dependencies: [crash_dependencies, shm], link_with: [crash_common, stored_library])
  test('crash-migration', exe, env: test_env, depends: test_depends,
    suite: ['crash', 'sample'], timeout: 600)
  test('crash-migration-exhaustive', exe, args: '--exhaustive', env: test_env,
    depends: test_depends, suite: ['crash', 'all'], timeout: 1800, kwargs: long)
  test('crash-flicker',
    executable('test-flicker', 'test-flicker.c', dependencies: [crash_dependencies, shm],
      link_with: [crash_common, stored_library]),
    env: test_env, depends: test_depends, suite: ['crash', 'all'], timeout: 120)
endif

if host_machine.cpu_family() in ['x86_64', 'aarch64']
  exe = executable('test-channels', 'test-channels.c', 'plots.c', 'library.c', 'trail.c',
    dependencies: crash_dependencies, link_with: crash_common)
  # The fast paths have crash points of their own, and the direct path is the same each time.
  test('crash-channels', exe, args: '--no-rseq', env: test_env, depends: test_depends,
    suite: ['crash', 'sample'], timeout: 600)
  # Without the optimiser, each call has four times the instructions.
  test('crash-claims',
    executable('test-claims', 'test-claims.c', 'library.c', 'trail.c',
      dependencies: crash_dependencies, link_with: crash_common),
    args: ['--no-rseq'] + (get_option('optimization') in ['plain', '0'] ? [] : ['--every-stop']),
    env: test_env, depends: test_depends, suite: ['crash', 'all'], timeout: 600, kwargs: long)
  test('crash-maps',
    executable('test-maps', 'test-maps.c', 'library.c', 'trail.c',
      dependencies: crash_dependencies, link_with: crash_common),
    args: '--no-rseq', env: test_env, depends: test_depends, suite: ['crash', 'all'], timeout: 600)
  test('crash-wake',
    executable('test-wake', 'test-wake.c', dependencies: crash_dependencies, link_with: crash_common),
    env: test_env, depends: test_depends, suite: 'crash', timeout: 600)
endif

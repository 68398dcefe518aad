foreach name : ['channel', 'hold', 'reports']
  test(name,
    executable('test-' + name, 'test-' + name + '.c', dependencies: [test_support, libslub]),
    env: test_env, depends: test_depends, suite: 'channels', timeout: 120)
endforeach

if host_machine.cpu_family() in ['x86_64', 'aarch64']
  exe = executable('test-crash', 'test-crash.c', 'plots.c', '../crash/library.c', '../crash/trail.c',
    dependencies: crash_dependencies, link_with: crash_common)
  # The fast paths have crash points of their own, and the direct path is the same each time.
  test('crash-channels', exe, args: '--no-rseq', env: test_env, depends: test_depends,
    suite: ['crash', 'sample'], timeout: 600)
endif

foreach name : ['merge', 'packed', 'quarantine', 'reserve', 'tune']
  exe = executable('test-' + name, 'test-' + name + '.c',
    dependencies: [test_support, libslub, shm, dependency('liburing')])
  test(name, exe, env: test_env, depends: test_depends, suite: 'family', timeout: 120)
  if name == 'reserve'
    test(name + '-no-rseq', exe, args: ['--no-rseq', 'test_reserve_*'],
      env: test_env, depends: test_depends, suite: 'family', timeout: 120)
  endif
endforeach

# The tests of the library's calls that do not count on size classes or CPU lists.
packed_env = test_env + {
  'SLUBD': meson.current_source_dir() / 'slubd-packed', 'REAL_SLUBD': slubd.full_path()}
foreach name, patterns : {
  'alloc': ['*alignment*', '*realloc*', '*zero*', '*persistent*', '*nowait*', '*enomem*'],
  'bad-input': ['*address*', '*refs'],
  'model': ['*defaults'],
  'ref': ['*stale*', '*given*', '*published*', '*racing*'],
}
  foreach pattern : patterns
    test('packed-@0@-@1@'.format(name, pattern.strip('*')), api_tests[name], args: pattern,
      env: packed_env, depends: test_depends, suite: 'family', timeout: 120)
  endforeach
endforeach

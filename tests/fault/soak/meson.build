soak = executable('slub-soak',
  'account.c', 'footprint.c', 'jobs.c', 'load.c', 'main.c', 'maps.c', 'post.c', 'seat.c',
  dependencies: [test_support, libslub])
test('soak', soak, args: ['--client-kills', '1000', '--daemon-kills', '20'],
  env: test_env, depends: test_depends, suite: 'soak', timeout: 180)
test('soak-packed', soak,
  args: ['--client-kills', '300', '--daemon-kills', '6', '--size-classes', 'packed'],
  env: test_env, depends: test_depends, suite: 'soak', timeout: 180)
test('soak-debugged', soak,
  args: ['--client-kills', '200', '--daemon-kills', '4', '--debug', 'FZPU'],
  env: test_env, depends: test_depends, suite: 'soak', timeout: 180)
test('soak-full', soak, args: ['--client-kills', '200', '--daemon-kills', '4', '--size', '2M'],
  env: test_env, depends: test_depends, suite: 'soak', timeout: 180)

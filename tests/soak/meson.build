test('soak',
  executable('slub-soak', 'footprint.c', 'load.c', 'main.c', 'seat.c',
    dependencies: [test_support, libslub]),
  args: ['--client-kills', '1000', '--daemon-kills', '20'],
  env: test_env, depends: test_depends, suite: 'soak', timeout: 180)

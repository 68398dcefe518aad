test('surroundings',
  executable('test-surroundings', 'test-surroundings.c', 'workload.c',
    dependencies: [test_support, libslub]),
  env: test_env, depends: test_depends, suite: ['surroundings', 'all'], timeout: 300, kwargs: long)

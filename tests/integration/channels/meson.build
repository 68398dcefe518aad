foreach name : ['channel', 'claim', 'claim-reports', 'hold', 'inbox', 'reports', 'wake']
  test(name,
    executable('test-' + name, 'test-' + name + '.c',
      dependencies: [test_support, libslub, dependency('dl')]),
    env: test_env, depends: test_depends, suite: 'channels', timeout: 120)
endforeach

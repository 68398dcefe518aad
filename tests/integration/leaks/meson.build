foreach name : ['inspect', 'leaks']
  test(name + '-objects',
    executable('test-' + name, 'test-' + name + '.c', c_args: '-g',
      dependencies: [test_support, libslub]),
    env: test_env, depends: test_depends, suite: 'leaks', timeout: 180)
endforeach

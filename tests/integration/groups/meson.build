foreach name : ['group', 'group-reports']
  exe = executable('test-' + name, 'test-' + name + '.c', dependencies: [test_support, libslub])
  test(name, exe, env: test_env, depends: test_depends, suite: 'groups', timeout: 120)
endforeach

test('group-load',
  executable('test-group-load', 'test-group-load.c', dependencies: [test_support, libslub]),
  env: test_env, depends: test_depends, suite: ['groups', 'all'], timeout: 300)

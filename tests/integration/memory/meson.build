memory_tests = {}
foreach name : ['cgroup', 'fragmentation', 'phases', 'rlimits']
  exe = executable('test-' + name, 'test-' + name + '.c', dependencies: [test_support, libslub])
  memory_tests += {name: exe}
  test(name, exe, env: test_env, depends: test_depends, timeout: 120,
    suite: name == 'cgroup' ? ['memory', 'all'] : 'memory')
endforeach

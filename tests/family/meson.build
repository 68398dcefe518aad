foreach name : ['merge', 'packed', 'reserve', 'tune']
  exe = executable('test-' + name, 'test-' + name + '.c',
    dependencies: [test_support, libslub, dependency('liburing')])
  test(name, exe, env: test_env, depends: test_depends, suite: 'family', timeout: 120)
  if name == 'reserve'
    test(name + '-no-rseq', exe, args: ['--no-rseq', 'test_reserve_*'],
      env: test_env, depends: test_depends, suite: 'family', timeout: 120)
  endif
endforeach

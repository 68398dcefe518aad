foreach name : ['bugs', 'faults', 'tracing']
  test(name,
    executable('test-' + name, 'test-' + name + '.c',
      c_args: ['-g', '-DBUGS="@0@"'.format(meson.project_build_root() / 'examples/bugs')],
      dependencies: [test_support, libslub]),
    env: test_env, depends: test_depends + example_bugs, suite: 'debug', timeout: 180)
endforeach

# Each name, and the suites that it belongs to besides this directory's.
control_tests = {
  'access': ['all'],
  'config-file': [],
  'listener': [],
  'procps': ['all'],
  'protocol': [],
  'slubctl': [],
  'slubd': [],
}

foreach name, suites : control_tests
  test(name,
    executable('test-' + name, 'test-@0@.c'.format(name),
      dependencies: [daemon_core, libslub, test_support]),
    env: test_env,
    depends: test_depends,
    suite: ['control'] + suites,
    timeout: 120)
endforeach

foreach name : ['check-config', 'waiting']
  test(name, find_program('/usr/bin/python3', 'python3'),
    args: ['-B', files('test-@0@.py'.format(name))],
    env: test_env + {'PYTHONPATH': meson.current_source_dir() / '../network'},
    depends: test_depends, suite: 'control', protocol: 'tap', timeout: 180)
endforeach

reports_ask = static_library('ask', 'ask.c',
  dependencies: [proto, test_support])

# Each name, and the suites that it belongs to besides this directory's.
reports_tests = {
  'account': [],
  'admission': [],
  'figures': [],
  'listing': [],
  'odd-names': [],
  'promtool': ['all'],
  'query': [],
}

foreach name, suites : reports_tests
  test(name,
    executable('test-' + name, 'test-@0@.c'.format(name),
      link_with: reports_ask,
      link_args: name == 'query' ? '-Wl,--wrap=leaks_step' : [],
      dependencies: [daemon_core, libslub, test_support]),
    env: test_env,
    depends: test_depends,
    suite: ['reports'] + suites,
    timeout: 120)
endforeach

foreach name, suite : {'map': 'maps', 'map-reports': 'all', 'map-races': 'all', 'map-daemon': 'all'}
  test(name,
    executable('test-' + name, 'test-' + name + '.c', dependencies: [test_support, libslub, map]),
    env: test_env, depends: test_depends, suite: suite, timeout: 120)
endforeach

test('map-histories',
  executable('test-map-histories', 'test-map-histories.c', 'history.c',
    dependencies: [test_support, libslub, map]),
  env: test_env, depends: test_depends, suite: 'maps', timeout: 120)

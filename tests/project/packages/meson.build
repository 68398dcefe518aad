test('debian-control', find_program('test-control.sh'),
  env: test_env + {'VERSION': meson.project_version()}, suite: 'packages', protocol: 'tap')
test('abi', find_program('test-abi.sh'),
  env: test_env, suite: ['packages', 'all'], protocol: 'tap', timeout: 600, kwargs: long)
test('debian', find_program('test-debian.sh'),
  env: test_env + {'HOLDER': holder.full_path(), 'FIXTURE': fixture_static.full_path()},
  depends: [holder, fixture_static],
  suite: ['packages', 'all'], protocol: 'tap', timeout: 900, kwargs: long)
test('slim', find_program('test-slim.sh'),
  env: test_env + {'BUG': double_free_static.full_path()}, depends: [slubctl, double_free_static],
  suite: ['packages', 'all'], protocol: 'tap', timeout: 600, kwargs: long)
test('wheel', find_program('test-wheel.sh'),
  env: test_env + {'VERSION': meson.project_version()}, depends: test_depends,
  suite: ['packages', 'all'], protocol: 'tap', timeout: 600, kwargs: long)

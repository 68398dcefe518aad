holder = executable('holder', 'holder.c', dependencies: [base, libslub_static])
if not get_option('systemd') or not get_option('gateway')
  subdir_done()
endif
test('systemd', find_program('test-systemd.sh'), args: systemd_units,
  env: test_env + {'HOLDER': holder.full_path(), 'BUG': double_free_static.full_path(),
    'FIXTURE': fixture_static.full_path()},
  depends: [test_depends, holder, double_free_static, fixture_static],
  suite: ['systemd', 'all'], protocol: 'tap', timeout: 300, kwargs: alone)

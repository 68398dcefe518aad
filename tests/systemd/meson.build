holder = executable('holder', 'holder.c', dependencies: [base, libslub_static])
test('systemd', find_program('test-systemd.sh'), args: systemd_units,
  env: test_env + {'HOLDER': holder.full_path()}, depends: [test_depends, holder],
  suite: ['systemd', 'all'], protocol: 'tap', timeout: 300, kwargs: alone)

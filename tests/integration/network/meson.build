python = find_program('/usr/bin/python3', 'python3')
if not get_option('gateway')
  subdir_done()
endif

sandboxed = executable('sandboxed', 'sandboxed.c', gateway_sandbox, dependencies: [base, seccomp])
foreach name : ['gateway', 'http', 'listen', 'load', 'tls']
  test('network-' + name, python, args: ['-B', files('test-@0@.py'.format(name))],
    env: test_env + {'SANDBOXED': sandboxed.full_path()}, depends: [test_depends, sandboxed],
    suite: 'network', protocol: 'tap', timeout: 180)
endforeach

slubd_extra = executable('slubd-extra', 'extra-reports.c',
  objects: slubd.extract_all_objects(recursive: false),
  dependencies: [daemon_core, systemd],
  link_args: '-Wl,--wrap=query_start')
test('network-stalls', python, args: ['-B', files('test-stalls.py')],
  env: test_env + {'SLUBD_EXTRA': slubd_extra.full_path()}, depends: [test_depends, slubd_extra],
  suite: ['network', 'all'], protocol: 'tap', timeout: 180)

test('certs', find_program('test-certs.sh'), env: test_env, suite: 'network', protocol: 'tap')
test('network-manual', find_program('test-manual.sh'), env: test_env, depends: test_depends,
  suite: ['network', 'all'], protocol: 'tap')

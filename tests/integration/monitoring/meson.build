example_leak = executable('leak', meson.project_source_root() / 'examples/leak.c',
  dependencies: libslub)

replay = executable('replay', 'replay.c', dependencies: [ctl_core, daemon_core])

monitoring_env = test_env + {
  'LEAK': example_leak.full_path(),
  'LIBSLUB': libslub_shared.full_path(),
  'MESON_BUILD_DIR': meson.project_build_root(),
  'PYTHONDONTWRITEBYTECODE': '1',
  'REPLAY': replay.full_path(),
  'VIDEO': example_programs['video'].full_path(),
}
monitoring_depends = test_depends + [example_leak, libslub_shared, replay]

if not get_option('gateway')
  subdir_done()
endif

foreach name : ['page.py', 'growth.py', 'prometheus.py', 'python-client.py', 'leaks.sh']
  test(name.split('.')[0], find_program('test-' + name), env: monitoring_env,
    depends: monitoring_depends, suite: ['monitoring', 'all'], protocol: 'tap', timeout: 300,
    kwargs: long)
endforeach

run_target('screenshot',
  command: [find_program('screenshot.py'), meson.project_source_root() / 'docs/page.png'],
  env: monitoring_env, depends: monitoring_depends)
run_target('record-histories', command: find_program('record.py'), env: monitoring_env,
  depends: monitoring_depends + [example_programs['video']])

example_leak = executable('leak', meson.project_source_root() / 'examples/leak.c',
  dependencies: libslub)

monitoring_env = test_env + {
  'LEAK': example_leak.full_path(),
  'LIBSLUB': libslub_shared.full_path(),
  'MESON_BUILD_DIR': meson.project_build_root(),
  'PYTHONDONTWRITEBYTECODE': '1',
}
monitoring_depends = test_depends + [example_leak, libslub_shared]

if not get_option('gateway')
  subdir_done()
endif

foreach name : ['page.py', 'prometheus.py', 'python-client.py', 'leaks.sh']
  test(name.split('.')[0], find_program('test-' + name), env: monitoring_env,
    depends: monitoring_depends, suite: ['monitoring', 'all'], protocol: 'tap', timeout: 300,
    kwargs: long)
endforeach

run_target('screenshot',
  command: [find_program('screenshot.py'), meson.project_source_root() / 'docs/page.png'],
  env: monitoring_env, depends: monitoring_depends)

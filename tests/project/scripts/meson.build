script_env = test_env + {
  'DEMO': example_demo.full_path(),
  'FIRST': example_first.full_path(),
  'LIBSLUB': libslub_shared.full_path(),
  'MESON_BUILD_DIR': meson.project_build_root(),
  'PREFIX': get_option('prefix'),
  'SANITIZE': get_option('b_sanitize') == 'none' ? '' : '-fsanitize=' + get_option('b_sanitize'),
}
script_depends = test_depends + [
  example_demo, example_first, libslub_shared, libslub_archive]

# Those in the suite 'all' build a project of their own.
foreach name, suites : {
  'bench': 'scripts',
  'cases': 'scripts',
  'completion': 'scripts',
  'demo-script': ['scripts', 'all'],
  'docs': 'scripts',
  'examples': 'scripts',
  'install': 'scripts',
  'layers': 'scripts',
  'man': 'scripts',
  'packages': 'scripts',
  'runner': ['scripts', 'all'],
}
  test(name, find_program('test-@0@.sh'.format(name)),
    env: script_env, depends: script_depends, suite: suites, protocol: 'tap', timeout: 600,
    kwargs: long)
endforeach
test('install-projects', find_program('test-install.sh'), args: 'projects',
  env: script_env, depends: script_depends, suite: ['scripts', 'all'], protocol: 'tap', timeout: 300)

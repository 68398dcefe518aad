foreach name : ['commands', 'free', 'mock', 'top']
  test('ctl-' + name,
    executable('test-' + name, 'test-@0@.c'.format(name),
      dependencies: [ctl_core, libslub, test_support]),
    env: test_env, depends: test_depends, suite: 'ctl', timeout: 120)
endforeach

ctl_hoarder = executable('hoarder', 'hoarder.c', include_directories: root_include, dependencies: libslub)
test('ctl-screen', find_program('test-screen.sh'),
  env: test_env + {'HOARDER': ctl_hoarder.full_path()}, depends: test_depends + [ctl_hoarder],
  suite: ['ctl', 'all'], protocol: 'tap', timeout: 300)

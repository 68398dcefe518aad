checker_libraries = [libslub_shared, libslub_archive]

# These are about the library as it is built for everyone.
if get_option('b_sanitize') == 'none'
  # With debug information whatever the build, since gdb reads its variables.
  scene = executable('scene', 'scene.c', c_args: '-g', dependencies: libslub,
    link_args: '-Wl,--enable-new-dtags')
  checker_env = test_env + {
    'LIBSLUB': checker_libraries[0].full_path(),
    'LIBSLUB_STATIC': checker_libraries[1].full_path(),
    'SCENE': scene.full_path(),
  }
  foreach name : ['checkers', 'gdb', 'probes']
    test(name, find_program('test-@0@.sh'.format(name)), env: checker_env,
      depends: [test_depends, checker_libraries, scene], suite: ['checkers', 'all'],
      protocol: 'tap', timeout: 900, kwargs: long)
  endforeach
endif

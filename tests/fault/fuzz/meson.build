# Every build compiles the targets. Only the one that `run` sets up can link them.
instrumented = '-fsanitize=fuzzer-no-link' in get_option('c_args')
fuzz_rig = static_library('rig', 'image.c', 'mutate.c', 'rig.c', dependencies: daemon_core)

foreach name : ['recover', 'request']
  source = 'fuzz-' + name + '.c'
  if instrumented
    executable('fuzz-' + name, source,
      link_with: fuzz_rig, dependencies: daemon_core, link_args: '-fsanitize=fuzzer')
  else
    static_library('fuzz-' + name, source, dependencies: daemon_core)
    test('fuzz-' + name, find_program('run'), args: ['--seconds', '15', '--seed', '1', name],
      env: {'SLUBD_BUILD_DIR': meson.project_build_root(), 'SLUBD_SKIP_PACKAGES': '1'},
      suite: ['fuzz', 'all'], timeout: 600)
  endif
endforeach

# Not optimised, so that its lambda stays a function, and without sanitizers, like the examples.
cxx_bug = executable('cxx-bug', 'cxx-bug.cpp', cpp_args: ['-g', '-O0', '-fno-sanitize=all'],
  dependencies: libslub, build_by_default: false)

foreach name : ['bugs', 'faults', 'tracing']
  test(name,
    executable('test-' + name, 'test-' + name + '.c',
      c_args: ['-g', '-DBUGS="@0@"'.format(meson.project_build_root() / 'examples/bugs')],
      dependencies: [test_support, libslub]),
    env: test_env + {'CXX_BUG': cxx_bug.full_path()},
    depends: [test_depends, example_bugs, cxx_bug], suite: 'debug', timeout: 180)
endforeach

# Its programs are built by other compilers than the library, so not beside a sanitizer.
if get_option('b_sanitize') == 'none'
  test('linkers', find_program('test-linkers.sh'),
    env: test_env + {'LIBSLUB': libslub_shared.full_path()}, depends: [test_depends, libslub_shared],
    suite: ['debug', 'all'], protocol: 'tap', timeout: 300)
endif

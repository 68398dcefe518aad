# Boost is slow to compile, and slower still to optimise.
cxx_options = ['cpp_std=c++17', 'optimization=0', 'debug=false']
cxx_warnings = ['-Wconversion', '-Wold-style-cast', '-Wpedantic', '-Wshadow']
cxx_cases = {'owners': 'cxx'}

# scripts/test installs Boost only for the slow tests.
if meson.get_compiler('cpp').check_header('boost/version.hpp')
  cxx_cases += {'containers': ['cxx', 'all']}
  example_index = executable('index', meson.project_source_root() / 'examples/index.cpp',
    cpp_args: cxx_warnings, override_options: cxx_options, dependencies: libslub)
  test('example-index',
    executable('test-index', 'test-index.c', dependencies: [test_support, libslub]),
    env: test_env + {'EXAMPLE': example_index.full_path()}, depends: test_depends + [example_index],
    suite: ['cxx', 'all'], timeout: 180)
  test('cxx-compilers', find_program('test-compilers.sh'),
    env: libslub_env + {'EXAMPLE': example_index.full_path()},
    depends: test_depends + [example_index, libslub_shared],
    suite: ['scripts', 'all'], protocol: 'tap', timeout: 600, kwargs: long)
endif

foreach name, suites : cxx_cases
  test('cxx-' + name,
    executable('test-' + name, 'scene.c', 'test-' + name + '.cpp',
      cpp_args: cxx_warnings, override_options: cxx_options, dependencies: [test_support, libslub]),
    env: test_env, depends: test_depends, suite: suites, timeout: 120)
endforeach

test_numa = executable('test-numa', 'test-numa.c', dependencies: [test_support, libslub])
test('numa', find_program('../rigs/numa-guest'),
  args: [meson.project_build_root(), 'env', 'SLUBD=' + slubd.full_path(),
    'SLUBCTL=' + slubctl.full_path(), test_numa.full_path()],
  env: {'MEMORYLESS': '1', 'HUGEPAGES': '16', 'TIMEOUT': '400'},
  depends: [test_depends, test_numa], suite: ['numa', 'all'], timeout: 600, is_parallel: false)

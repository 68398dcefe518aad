guest_tests = []
guest_paths = []
foreach name : ['test-numa', 'test-huge-pages']
  program = executable(name, name + '.c', 'guest.c', dependencies: [test_support, libslub])
  guest_tests += program
  guest_paths += program.full_path()
endforeach

# The guest has cgroup v2, whatever this machine has.
guest_tests += memory_tests['cgroup']
guest_paths += memory_tests['cgroup'].full_path()

# One boot serves all of them.
test('numa', find_program('../../rigs/numa-guest'),
  args: [meson.project_build_root(), 'env', 'SLUBD=' + slubd.full_path(),
    'SLUBCTL=' + slubctl.full_path(),
    'sh', '-c', 'echo +memory +pids >/sys/fs/cgroup/cgroup.subtree_control; ' +
    'for test; do "$test" || status=1; done; exit "${status:-0}"', 'sh', guest_paths],
  env: {'TIMEOUT': '900'},
  depends: [test_depends, guest_tests], suite: ['numa', 'all'], timeout: 1100, kwargs: longest)

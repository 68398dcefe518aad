unit_rig = declare_dependency(
  dependencies: [daemon_core, test_support],
  link_with: static_library('rig', 'rig.c', dependencies: [daemon_core, test_support]))

# The test of FOLDER/MODULE.c is FOLDER/test-MODULE.c here.
foreach folder, modules : {
  'base': ['escape', 'number', 'size'],
  'shm': ['cpu-list', 'geometry', 'guard', 'layout', 'partial', 'slab', 'view'],
  'proto': ['frame', 'socket-path'],
  'daemon/util': ['gauge', 'log', 'topology'],
  'daemon/heap': ['job', 'scheduler'],
  'daemon/heap/store': ['debug-rules', 'ledger', 'settings'],
  'daemon/heap/memory': ['arena', 'buddy', 'hugetlb', 'placement'],
  'daemon/heap/slab': ['cache', 'large', 'surplus'],
  'daemon/heap/registry': ['name'],
  'daemon/heap/sweep': ['sweep'],
  'daemon/report': ['report'],
  'daemon/control': ['peer'],
  'daemon/config': ['config'],
}
  foreach module : modules
    name = 'test-' + module
    test(module, executable(name, folder / name + '.c', dependencies: unit_rig),
      env: test_env, suite: 'unit', timeout: 120)
  endforeach
endforeach

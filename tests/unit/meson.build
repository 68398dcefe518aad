unit_rig = declare_dependency(
  dependencies: [daemon_core, test_support],
  link_with: static_library('rig', 'rig.c', dependencies: [daemon_core, test_support]))

foreach module : [
  'arena', 'buddy', 'cache', 'cpu-list', 'cycle', 'debugging', 'gauge', 'geometry', 'jobs',
  'layout', 'ledger', 'name', 'partial', 'settings', 'slab', 'sweep', 'topology', 'view',
]
  test(module, executable('test-' + module, 'test-' + module + '.c', dependencies: unit_rig),
    suite: 'unit', timeout: 120)
endforeach

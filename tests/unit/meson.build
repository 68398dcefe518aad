unit_rig = declare_dependency(
  dependencies: [daemon_core, test_support],
  link_with: static_library('rig', 'rig.c', dependencies: [daemon_core, test_support]))
unit_served = declare_dependency(
  dependencies: [unit_rig, libslub],
  link_with: static_library('served', 'served.c', dependencies: [unit_rig, libslub]))
served_modules = ['account', 'channel', 'client', 'hold', 'program', 'reclaimer', 'sweeper']

# The test of FOLDER/MODULE.c is FOLDER/test-MODULE.c here.
foreach folder, modules : {
  'base': ['escape', 'number', 'size'],
  'shm': ['account', 'cpu-list', 'footprint', 'geometry', 'guard', 'hold', 'layout', 'partial',
    'slab', 'view', 'word'],
  'proto': ['frame', 'socket-path'],
  'daemon/util': ['gauge', 'log', 'topology'],
  'daemon/heap': ['job', 'reclaimer', 'scheduler', 'sweeper'],
  'daemon/heap/store': ['debug-rules', 'ledger', 'settings'],
  'daemon/heap/memory': ['arena', 'buddy', 'hugetlb', 'placement'],
  'daemon/heap/slab': ['cache', 'large', 'surplus'],
  'daemon/heap/registry': ['channel', 'client', 'message', 'name', 'program'],
  'daemon/heap/sweep': ['sweep'],
  'daemon/report': ['report', 'series', 'trend'],
  'daemon/control': ['peer'],
  'daemon/config': ['config'],
}
  foreach module : modules
    name = 'test-' + module
    rig = module in served_modules ? unit_served : unit_rig
    test(module, executable(name, folder / name + '.c', dependencies: rig),
      env: test_env, suite: 'unit', timeout: 120)
  endforeach
endforeach

test('script',
  executable('test-script', 'client/connection/test-script.c', '../../client/connection/script.c',
    dependencies: test_support),
  env: test_env, suite: 'unit')

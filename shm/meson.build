shm_library = static_library('shm',
  'alarm.c', 'cpu-list.c', 'doorbell.c', 'fault.c', 'geometry.c', 'guard.c', 'layout.c', 'name.c',
  'packed.c', 'partial.c', 'rseq-kernel.c', 'site.c', 'slab.c', 'space.c', 'trace.c', 'view.c',
  dependencies: base,
  gnu_symbol_visibility: 'hidden')
shm = declare_dependency(
  link_with: shm_library,
  dependencies: base)

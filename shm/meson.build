shm_library = static_library('shm',
  'cpu-list.c', 'debug.c', 'doorbell.c', 'geometry.c', 'guard.c', 'layout.c',
  'name.c', 'packed.c', 'partial.c', 'rseq.c', 'slab.c', 'space.c', 'view.c', 'wake.c',
  dependencies: base,
  gnu_symbol_visibility: 'hidden')
shm = declare_dependency(
  link_with: shm_library,
  dependencies: base)

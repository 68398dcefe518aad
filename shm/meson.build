shm = declare_dependency(
  link_with: static_library('shm',
    'cpu-list.c', 'doorbell.c', 'geometry.c', 'layout.c', 'name.c', 'partial.c', 'slab.c',
    'view.c',
    dependencies: base,
    gnu_symbol_visibility: 'hidden'),
  dependencies: base)

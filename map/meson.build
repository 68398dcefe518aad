map_library = static_library('map', 'change.c', 'decay.c', 'table.c',
  dependencies: shm,
  gnu_symbol_visibility: 'hidden')
map = declare_dependency(
  link_with: map_library,
  dependencies: shm)

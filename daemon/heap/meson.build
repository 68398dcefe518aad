heap_dependencies = [libevent, dependency('liburing'), shm, threads, util]
heap_sources = files(
  'bell.c', 'census-channels.c', 'census.c', 'create.c', 'cycle.c', 'destroy.c', 'grow.c', 'heap.c',
  'job.c', 'recover.c', 'refusal.c', 'surplus.c')
subdir('store')
subdir('memory')
subdir('slab')
subdir('registry')
subdir('sweep')
subdir('listing')
heap = declare_dependency(
  dependencies: heap_dependencies,
  link_with: static_library('heap', heap_sources, dependencies: heap_dependencies))

heap_dependencies = [libevent, dependency('liburing'), shm, threads]
heap_sources = files(
  'arena.c', 'backing.c', 'bell.c', 'buddy.c', 'cache-list.c', 'cache-open.c', 'cache-shape.c',
  'cache-tuning.c', 'cache.c', 'census.c', 'check.c', 'client.c', 'create.c', 'cycle.c',
  'debug-rules.c', 'drain.c', 'fault.c', 'files.c', 'grant.c', 'grow.c', 'heap.c', 'holdings.c',
  'hugetlb.c', 'job.c', 'ledger.c', 'metadata.c', 'name.c', 'pool.c', 'quota.c', 'reclaim.c',
  'recover.c', 'run.c', 'settings.c', 'side.c', 'sweep.c', 'thread.c', 'topology.c')
subdir('listing')
heap = declare_dependency(
  dependencies: heap_dependencies,
  link_with: static_library('heap', heap_sources, dependencies: heap_dependencies))

heap_dependencies = [libevent, dependency('liburing'), map, proto_reports, shm, threads, util]
heap_sources = files(
  'auditor.c', 'cache-destroy.c', 'cache-open.c', 'cache-tuning.c', 'census.c', 'check.c',
  'create.c', 'dispatch.c', 'doorbell.c', 'expiry.c', 'grow.c', 'heap.c', 'job.c', 'lane.c',
  'reclaimer.c', 'recover.c',
  'requests.c', 'reserve.c', 'scheduler.c', 'shrink.c', 'sweeper.c', 'trim.c')
subdir('store')
subdir('memory')
subdir('slab')
subdir('registry')
subdir('sweep')
subdir('listing')
heap = declare_dependency(
  dependencies: heap_dependencies,
  link_with: static_library('heap', heap_sources, dependencies: heap_dependencies))

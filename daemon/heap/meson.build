heap_dependencies = [libevent, dependency('liburing'), shm, threads]
heap_sources = files(
  'admission.c', 'cgroup.c', 'gauge.c', 'shortage.c',
  'alias.c', 'arena.c', 'backing.c', 'batch.c', 'bell.c', 'buddy.c', 'cache-list.c', 'cache-open.c',
  'cache-shape.c', 'cache-tuning.c', 'cache.c', 'census-channels.c', 'census.c', 'channel.c',
  'check.c', 'client.c', 'create.c', 'cycle.c', 'debug-rules.c', 'destroy.c', 'directory.c', 'drain.c', 'fault.c',
  'files.c', 'grant.c', 'grow.c', 'heap.c', 'held.c', 'holdings.c', 'hugetlb.c', 'job.c', 'large.c',
  'ledger.c', 'lock.c', 'metadata.c', 'name.c', 'pool.c', 'promise.c', 'quarantine.c',
  'queued.c', 'quota.c',
  'reclaim.c', 'recover.c', 'refusal.c', 'reserve.c', 'run.c', 'settings.c', 'side.c', 'surplus.c', 'sweep.c',
  'thread.c', 'topology.c', 'visit.c')
subdir('listing')
heap = declare_dependency(
  dependencies: heap_dependencies,
  link_with: static_library('heap', heap_sources, dependencies: heap_dependencies))

heap_sources += files(
  'alias.c', 'batch.c', 'cache-list.c', 'cache-open.c', 'cache-shape.c', 'cache-tuning.c',
  'cache.c', 'grant.c', 'large.c', 'lock.c', 'pool.c', 'reserve.c', 'run.c', 'side.c')

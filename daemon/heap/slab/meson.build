heap_sources += files(
  'alias.c', 'cache-list.c', 'cache-shape.c', 'cache.c', 'catalog.c', 'dma.c', 'grant.c', 'grow-step.c',
  'large.c', 'pool.c', 'run.c', 'side.c', 'surplus.c')

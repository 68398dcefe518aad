heap_sources += files(
  'check.c', 'drain.c', 'held.c', 'holdings.c', 'promise.c', 'quarantine.c', 'queued.c',
  'reclaim.c', 'sweep.c', 'visit.c')

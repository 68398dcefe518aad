heap_sources += files(
  'drain.c', 'held.c', 'quarantine.c', 'queued.c', 'reclaim.c', 'scan.c', 'sweep.c')

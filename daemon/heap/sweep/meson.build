heap_sources += files(
  'count.c', 'drain.c', 'group.c', 'held.c', 'quarantine.c', 'queued.c', 'reclaim.c', 'scan.c',
  'sweep.c')

client_sources += files(
  'alloc.c', 'bulk.c', 'cache.c', 'free.c', 'group.c', 'grow.c', 'hold-table.c', 'large.c',
  'name.c', 'quota.c', 'realloc.c', 'ref.c', 'reserve.c', 'sheaf.c')

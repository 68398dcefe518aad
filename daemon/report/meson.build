daemon_sources += files(
  'account.c', 'aliases.c', 'leaks.c', 'leaks-format.c', 'whatis.c',
  'cache.c', 'channels.c', 'clients.c', 'json.c', 'memory.c', 'metrics.c', 'model.c', 'objects.c',
  'outcome.c', 'query.c', 'report.c', 'slab-map.c', 'statistics.c', 'text.c')

daemon_sources += files(
  'account.c', 'cache.c', 'catalog.c', 'errors.c', 'leaks.c', 'metrics.c', 'objects.c', 'outcome.c',
  'query.c', 'report.c', 'series.c', 'statistics.c', 'trace.c', 'trend.c', 'whatis.c')

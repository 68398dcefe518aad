daemon_sources += files(
  'cache.c', 'check.c', 'config.c', 'file.c', 'parser.c', 'start.c', 'value.c')

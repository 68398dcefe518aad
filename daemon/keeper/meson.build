daemon_sources += files(
  'keeper.c', 'process.c', 'set.c')

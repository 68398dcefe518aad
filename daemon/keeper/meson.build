daemon_sources += files(
  'home.c', 'keeper.c', 'private.c', 'process.c', 'set.c')

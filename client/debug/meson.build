client_sources += files(
  'checker.c', 'debug.c', 'track.c')

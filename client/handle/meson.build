client_sources += files(
  'descriptor.c', 'directory.c', 'error.c', 'handle.c', 'holds.c', 'object.c')

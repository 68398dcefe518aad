client_sources += files(
  'descriptor.c', 'error.c', 'handle.c', 'object.c')

client_sources += files(
  'identity.c', 'queue.c', 'report.c', 'rpc.c', 'timeout.c')

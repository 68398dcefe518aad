client_sources += files(
  'identity.c', 'report.c', 'rpc.c', 'timeout.c')

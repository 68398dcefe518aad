client_sources += files(
  'command.c', 'identity.c', 'queue.c', 'report.c', 'rpc.c', 'script.c', 'timeout.c')

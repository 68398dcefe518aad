daemon_sources += files(
  'dispatch.c', 'door.c', 'listener.c', 'peer.c', 'request-client.c', 'request-manage.c',
  'request-report.c', 'request.c', 'socket-file.c')

daemon_sources += files(
  'access.c', 'door.c', 'listener.c', 'peer.c', 'request-answer.c', 'request-client.c',
  'request-manage.c', 'request-report.c', 'request.c', 'socket-file.c')

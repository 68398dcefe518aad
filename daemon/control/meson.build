daemon_sources += files('access.c', 'listener.c', 'peer.c', 'request.c', 'socket-file.c')

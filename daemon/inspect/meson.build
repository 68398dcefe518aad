daemon_sources += files('contents.c', 'inspect.c', 'offline.c')

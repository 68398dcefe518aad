daemon_sources += files('endpoint.c', 'settings.c')

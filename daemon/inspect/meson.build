daemon_sources += files('contents.c', 'inspect.c', 'salvage.c', 'specimen.c')

daemon_sources += files('json.c', 'query.c', 'report.c', 'text.c')

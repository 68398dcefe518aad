if get_option('libdw')
  daemon_dependencies += [dependency('libdw', version: '>= 0.171'), dependency('libelf')]
  daemon_sources += files('scope.c')
endif
daemon_sources += files(
  'actor.c', 'context.c', 'errors-report.c', 'incident.c', 'journal.c', 'lookup.c', 'module-file.c',
  'reader.c', 'stack-format.c', 'symbols.c', 'trace-report.c', 'tracer.c', 'tree.c')

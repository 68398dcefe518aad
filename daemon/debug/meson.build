if get_option('libdw')
  daemon_dependencies += [dependency('libdw', version: '>= 0.171'), dependency('libelf')]
  daemon_sources += files('line-table.c', 'module-file.c')
endif
daemon_sources += files('incident.c', 'journal.c', 'reader.c', 'symbols.c')

daemon_dependencies += [dependency('libdw', version: '>= 0.171'), dependency('libelf')]
daemon_sources += files(
  'lookup.c', 'module-file.c', 'reader.c', 'stack-format.c', 'symbols.c', 'tree.c')

heap_sources += files(
  'debug-rules.c', 'directory.c', 'files.c', 'ledger.c', 'metadata.c', 'migration.c',
  'settings.c')

heap_sources += files(
  'channel.c', 'client.c', 'fault.c', 'map.c', 'message.c', 'name.c', 'program.c', 'quota.c',
  'rename.c', 'usage.c')

heap_sources += files('channel.c', 'client.c', 'fault.c', 'name.c', 'quota.c', 'usage.c')

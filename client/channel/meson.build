client_sources += files(
  'channel.c', 'receive.c', 'send.c', 'waiter.c', 'watch.c')

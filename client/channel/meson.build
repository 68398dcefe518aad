client_sources += files(
  'channel.c', 'claim.c', 'receive.c', 'send.c', 'waiter.c', 'watch.c')

# One program for each transport, all from main.c.
transports = {
  'slubd': {'header': 'slubd', 'needs': [bench_daemon, libslub]},
  'broadcast': {'header': 'slubd', 'needs': [bench_daemon, libslub], 'args': '-DBROADCASTS'},
  'ring': {'header': 'ring'},
  'socket': {'header': 'socket'},
}

# Debian's package has no pkg-config file, and keeps its headers under their version.
iceoryx = cc.find_library('iceoryx_binding_c', required: false)
iceoryx_headers = run_command('sh', '-c', 'ls -d /usr/include/iceoryx/v2* | tail -n 1', check: false)
if iceoryx.found() and iceoryx_headers.stdout() != ''
  transports += {'iceoryx': {
    'header': 'iceoryx', 'needs': iceoryx, 'args': ['-isystem', iceoryx_headers.stdout().strip()]}}
endif

foreach name, transport : transports
  executable('messages-' + name, 'main.c',
    c_args: [
      bench_args,
      transport.get('args', []),
      '-DTRANSPORT_NAME="@0@"'.format(name),
      '-DTRANSPORT_HEADER="bench/messages/@0@.h"'.format(transport['header']),
    ],
    dependencies: [transport.get('needs', []), bench_support])
endforeach

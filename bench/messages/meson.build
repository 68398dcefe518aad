# One program for each transport, all from main.c.
transports = {
  'slubd': {'header': 'slubd', 'needs': [bench_daemon, libslub]},
  'broadcast': {'header': 'slubd', 'needs': [bench_daemon, libslub], 'args': '-DBROADCASTS'},
  'ring': {'header': 'ring'},
  'socket': {'header': 'socket'},
  'iceoryx2': {'header': 'iceoryx2', 'args': '-DICEORYX2_LIBRARY="@0@"'.format(
    meson.project_build_root() / '../iceoryx2/release/libbench_iceoryx2.so')},
}

if dpdk.found()
  transports += {'dpdk': {'header': 'dpdk', 'needs': dpdk}}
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

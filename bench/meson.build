# One driver for each allocator that is installed, all from workloads.c and with the same flags.

# DPDK's headers need x86-64-v2, so every driver gets it. Aligned code keeps a loop's time from
# depending on where the linker happens to put it.
bench_args = ['-fno-builtin-malloc', '-fno-builtin-realloc', '-fno-builtin-free']
bench_args += cc.get_supported_arguments('-falign-functions=64', '-falign-loops=32')
if host_machine.cpu_family() == 'x86_64'
  bench_args += '-march=x86-64-v2'
endif

bench_support = declare_dependency(
  include_directories: root_include,
  dependencies: threads,
  link_with: static_library('bench-support',
    'support/crew.c', 'support/process.c', 'support/rounds.c', 'support/scratch.c',
    include_directories: root_include))

bench_daemon = declare_dependency(
  link_with: static_library('bench-daemon', 'support/daemon.c',
    c_args: [
      '-DBENCH_SLUBD="@0@"'.format(slubd.full_path()),
      '-DBENCH_SLUBCTL="@0@"'.format(slubctl.full_path()),
    ],
    include_directories: root_include))

bench_drivers = {
  'slubd': {'adapter': 'slubd', 'needs': [bench_daemon, libslub]},
  'slubd-cache': {'adapter': 'slubd-cache', 'needs': [bench_daemon, libslub]},
  'slubd-ctor': {'adapter': 'slubd-cache', 'needs': [bench_daemon, libslub], 'args': '-DCONSTRUCTS'},
  'slubd-sheaf': {'adapter': 'slubd-sheaf', 'needs': [bench_daemon, libslub]},
  'slubd-static': {'adapter': 'slubd', 'needs': [bench_daemon, libslub_static]},
  'glibc': {'adapter': 'malloc', 'args': '-DMALLOC_LIBRARY="libc.so"'},
}

foreach classes : ['kernel', 'packed']
  bench_drivers += {'slubd-' + classes: {'adapter': 'slubd', 'needs': [bench_daemon, libslub],
    'args': '-DSLUBD_OPTION="--size-classes=@0@"'.format(classes)}}
endforeach

foreach name, library : {
  'tcmalloc': 'tcmalloc_minimal', 'mimalloc': 'mimalloc', 'jemalloc': 'jemalloc'}
  peer = cc.find_library(library, required: false)
  if peer.found()
    bench_drivers += {name: {
      'adapter': 'malloc', 'needs': peer, 'args': '-DMALLOC_LIBRARY="lib@0@.so"'.format(library)}}
  endif
endforeach

dpdk = dependency('libdpdk', required: false, include_type: 'system')
if dpdk.found()
  bench_drivers += {
    'mempool': {'adapter': 'mempool', 'needs': dpdk},
    'rte_malloc': {'adapter': 'rte-malloc', 'needs': dpdk},
  }
endif

if add_languages('cpp', required: false, native: false)
  if meson.get_compiler('cpp').has_header('boost/interprocess/managed_shared_memory.hpp')
    bench_drivers += {'boost': {'adapter': 'boost', 'sources': 'adapters/boost.cpp'}}
  endif
endif

foreach name, driver : bench_drivers
  executable('bench-' + name, 'workloads.c', driver.get('sources', []),
    c_args: [
      bench_args,
      driver.get('args', []),
      '-DADAPTER_NAME="@0@"'.format(name),
      '-DADAPTER_HEADER="bench/adapters/@0@.h"'.format(driver['adapter']),
      '-DBENCH_TRACE_PATH="@0@"'.format(meson.current_build_dir() / 'cc1.trace'),
    ],
    cpp_args: bench_args,
    dependencies: [driver.get('needs', []), bench_support])
endforeach

executable('bench-compare', 'compare.c', dependencies: bench_support)

executable('bench-measure',
  'measure/calls.c', 'measure/costs.c', 'measure/debug.c', 'measure/scene.c',
  'measure/disturbance.c', 'measure/footprint.c', 'measure/latency.c', 'measure/load.c',
  'measure/main.c', 'measure/overhead.c', 'measure/reclaim.c', 'measure/recovery.c',
  'measure/family.c', 'measure/scale.c', 'measure/syscalls.c',
  c_args: bench_args,
  dependencies: [bench_daemon, bench_support, libslub, cc.find_library('m')])

shared_module('recorder', 'recorder.c', name_prefix: '', include_directories: root_include)

subdir('maps')
subdir('messages')
subdir('requests')
subdir('index')

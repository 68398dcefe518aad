libslub_parts = [shm, proto, threads]
libslub_both = both_libraries('slub',
  'alloc.c', 'bulk.c', 'cache.c', 'checker.c', 'debug.c', 'error.c', 'free.c', 'grow.c', 'heap.c',
  'identity.c', 'name.c', 'object.c', 'quota.c', 'realloc.c', 'ref.c', 'regions.c', 'report.c',
  'reserve.c', 'rpc.c', 'track.c',
  dependencies: libslub_parts,
  gnu_symbol_visibility: 'hidden',
  # The kernel may read a sequence's descriptor after the call has returned, so the library stays.
  # Binding at load time keeps the loader out of a real-time thread's first call.
  link_args: ['-Wl,-z,nodelete', '-Wl,-z,now',
    '-Wl,--version-script=' + meson.current_source_dir() / 'slub.map'],
  link_depends: 'slub.map',
  version: meson.project_version(),
  install: true)

libslub = declare_dependency(
  include_directories: include_directories('.'),
  link_with: libslub_both.get_shared_lib())
libslub_static = declare_dependency(
  include_directories: include_directories('.'),
  link_with: libslub_both.get_static_lib())
# A parent project gets slub.h alone: error.h, beside it, would hide libc's.
foreach static : [false, true]
  meson.override_dependency('slub',
    declare_dependency(
      include_directories: include_directories('include'),
      link_with: static ? libslub_both.get_static_lib() : libslub_both.get_shared_lib()),
    static: static)
endforeach

install_headers('slub.h')
import('pkgconfig').generate(
  name: 'slub',
  description: 'A crash-safe heap in shared memory, served by slubd',
  libraries: ['-L${libdir}', '-lslub'],
  libraries_private: ['-lprotobuf-c'])

libslub_parts = [map, shm, proto, threads]
client_sources = files('connect.c', 'fork.c', 'start.c')

# slub_start() looks for slubd relative to the shared object that has the library's code, so that a
# prefix can be moved. In the Python wheel (-Dwheel=true), that object is the extension module, which
# links libslub.a and has the programs in bin/ beside it.
slubd_installed = get_option('prefix') / get_option('bindir') / 'slubd'
if get_option('wheel')
  slubd_in_build = '../../daemon/slubd' # for pip install -e
  slubd_from_library = 'bin/slubd'
else
  slubd_in_build = '../daemon/slubd'
  slubd_from_library = run_command('realpath', '--canonicalize-missing', '--no-symlinks',
    '--relative-to', get_option('prefix') / get_option('libdir'), slubd_installed,
    check: true).stdout().strip()
endif
slubd_place = configuration_data()
slubd_place.set_quoted('SLUBD_IN_BUILD', slubd_in_build)
slubd_place.set_quoted('SLUBD_FROM_LIBRARY', slubd_from_library)
slubd_place.set_quoted('SLUBD_INSTALLED', slubd_installed)
configure_file(output: 'slubd-place.h', configuration: slubd_place)

subdir('handle')
subdir('debug')
subdir('connection')
subdir('alloc')
subdir('channel')
subdir('map')
client_library = static_library('client', client_sources,
  dependencies: libslub_parts,
  gnu_symbol_visibility: 'hidden')

# The unwinder is linked in, as loading libgcc_s takes as long as connecting. With -fexceptions the
# cleanups need the program's own.
unwinder = cc.get_define('__EXCEPTIONS') == '' ? ['-static-libgcc'] : []

# The kernel may read a sequence's descriptor after the call has returned, so the library stays.
# Binding at load time keeps the loader out of a real-time thread's first call.
libslub_link_args = ['-Wl,-z,nodelete', '-Wl,-z,now', unwinder]

libslub_shared = shared_library('slub',
  objects: client_library.extract_all_objects(recursive: false),
  dependencies: libslub_parts,
  link_args: [libslub_link_args,
    '-Wl,--version-script=' + meson.current_source_dir() / 'slub.map'],
  link_depends: 'slub.map',
  version: meson.project_version(),
  build_by_default: not for_wheel,
  install: not for_wheel)

# libslub.a is one object, in which only the public names are global: the others could clash with a
# program's. With link-time optimisation, that object must already be machine code.
libslub_joined = custom_target('libslub-joined.o',
  input: [client_library, proto_library, map_library, shm_library, base_library],
  output: 'libslub-joined.o',
  command: [cc.cmd_array(), get_option('b_lto') ? '-flto' : [],
    cc.get_id() == 'gcc' ? '-flinker-output=nolto-rel' : [],
    '-r', '-nostdlib', '-o', '@OUTPUT@',
    '-Wl,--whole-archive', '@INPUT0@', '-Wl,--no-whole-archive', '@INPUT1@', '@INPUT2@', '@INPUT3@',
    '@INPUT4@'])
libslub_object = custom_target('libslub.o',
  input: libslub_joined,
  output: 'libslub.o',
  # slub__* is protobuf-c's. DW.ref.* comes with -fexceptions, and the linker merges it by name.
  command: [find_program('objcopy'), '--wildcard', '-G', '!slub__*', '-G', 'slub_*', '-G', 'DW.ref.*',
    '@INPUT@', '@OUTPUT@'])
libslub_archive = static_library('slub', libslub_object,
  dependencies: [protobuf_c, threads],
  install: not for_wheel)

libslub = declare_dependency(
  include_directories: include_directories('include'),
  link_with: libslub_shared)
libslub_static = declare_dependency(
  include_directories: include_directories('include'),
  link_with: libslub_archive)
foreach static : [false, true]
  meson.override_dependency('slub',
    declare_dependency(
      include_directories: include_directories('include'),
      link_with: static ? libslub_archive : libslub_shared),
    static: static)
endforeach

if for_wheel
  subdir_done()
endif

install_headers('include/slub.h', 'include/slub.hpp', 'include/slub-allocator.hpp')
import('pkgconfig').generate(
  name: 'slub',
  description: 'A crash-safe heap in shared memory, served by slubd',
  libraries: ['-L${libdir}', '-lslub'],
  libraries_private: ['-lprotobuf-c'])

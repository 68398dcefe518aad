project('slubd', 'c',
  version: '0.1.0',
  license: 'MIT',
  meson_version: '>= 1.0',
  default_options: ['c_std=gnu11', 'warning_level=2', 'buildtype=debugoptimized'])

cc = meson.get_compiler('c')
add_project_arguments(
  '-D_GNU_SOURCE',
  '-DSLUBD_VERSION="@0@"'.format(meson.project_version()),
  '-Wconversion',
  '-Wshadow',
  language: 'c')

root_include = include_directories('.')
threads = dependency('threads')
protobuf_c = dependency('libprotobuf-c')

subdir('base')
subdir('shm')
subdir('proto')
subdir('client')
subdir('daemon')
subdir('systemd')
subdir('examples')
subdir('man')
subdir('completion')
if get_option('bench')
  subdir('bench')
endif
if get_option('tests')
  subdir('tests')
endif

project('slubd',
  version: '0.2.0',
  license: 'MIT',
  meson_version: '>= 1.0',
  default_options: ['c_std=gnu11', 'warning_level=2', 'buildtype=debugoptimized'])

# pip's users have read no list of dependencies, so they learn of all at once, the compiler too.
for_wheel = get_option('wheel')
if for_wheel
  missing = run_command('scripts/missing-wheel-packages', find_program('python', 'python3'),
    check: true).stdout().strip()
  if missing != ''
    error('system packages are missing. On Debian or Ubuntu, run:\n\n    sudo apt install ' + missing)
  endif
endif

add_languages('c', native: false)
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

with_daemon = get_option('daemon') == 'auto' ? not meson.is_subproject() : get_option('daemon') == 'true'
foreach option : ['bench', 'tests']
  if get_option(option) and not with_daemon
    error('-D@0@=true needs the daemon: add -Ddaemon=true'.format(option))
  endif
endforeach

subdir('base')
subdir('shm')
subdir('map')
subdir('proto')
subdir('client')

program_dir = get_option('bindir')
with_python = (for_wheel or get_option('python') != '' or
  (get_option('tests') and not meson.is_cross_build()))
if with_python
  subdir('python')
endif
if not with_daemon
  subdir_done()
endif

subdir('ctl')
subdir('daemon')
if for_wheel
  subdir_done()
endif

subdir('tools')
subdir('systemd')
subdir('examples')
subdir('docs/man')
if get_option('bench')
  subdir('bench')
endif
if get_option('tests')
  subdir('tests')
endif

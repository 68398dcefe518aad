libevent = dependency('libevent_core', version: '>= 2.1')

# slubd looks for the gateway relative to its own file.
gateway_name = 'slub-gateway'
gateway_dir = get_option('prefix') / get_option('libexecdir') / 'slubd'
gateway_from_bindir = run_command('realpath', '--canonicalize-missing', '--no-symlinks',
  '--relative-to', get_option('prefix') / get_option('bindir'), gateway_dir / gateway_name,
  check: true).stdout().strip()

build_options = configuration_data()
build_options.set_quoted('GATEWAY_NAME', gateway_name)
build_options.set_quoted('GATEWAY_IN_BUILD', 'gateway' / gateway_name)
build_options.set_quoted('GATEWAY_INSTALLED', gateway_from_bindir)
foreach option : ['gateway', 'libdw', 'systemd']
  build_options.set10('WITH_' + option.to_upper(), get_option(option))
endforeach
configure_file(output: 'build-options.h', configuration: build_options)

subdir('util')
subdir('heap')

# Everything but main(), for tests and fuzzers to link as well. Each part adds its own.
daemon_dependencies = [base, heap, libevent, proto, threads]
daemon_sources = []
subdir('debug')
subdir('report')
subdir('control')
subdir('inspect')
subdir('network')
subdir('config')
subdir('keeper')
daemon_core = declare_dependency(
  dependencies: daemon_dependencies,
  link_with: static_library('daemon', daemon_sources, dependencies: daemon_dependencies))

systemd = get_option('systemd') ? [dependency('libsystemd', version: '>= 246')] : []
slubd = executable('slubd', 'main.c', 'service.c', dependencies: [daemon_core, systemd],
  install: true, install_dir: program_dir)

gateway = []
if get_option('gateway')
  subdir('gateway')
endif

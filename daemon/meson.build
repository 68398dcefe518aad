libevent = dependency('libevent_core', version: '>= 2.1')
json_c = dependency('json-c', version: '>= 0.14')

subdir('util')
subdir('heap')

# Everything but main(), for tests and fuzzers to link as well. Each part adds its own.
daemon_dependencies = [base, heap, json_c, libevent, proto, threads]
daemon_sources = []
subdir('debug')
subdir('report')
subdir('control')
subdir('inspect')
subdir('network')
subdir('config')
subdir('keeper')
subdir('gateway')
daemon_core = declare_dependency(
  dependencies: daemon_dependencies,
  link_with: static_library('daemon', daemon_sources, dependencies: daemon_dependencies))

slubd = executable('slubd', 'main.c', 'service.c',
  dependencies: [daemon_core, dependency('libsystemd', version: '>= 246')], install: true)

util_sources = files(
  'child.c', 'log.c', 'thread.c', 'topology.c', 'worker.c')
util_dependencies = [base, libevent, proto, threads]
util = declare_dependency(
  dependencies: util_dependencies,
  link_with: static_library('util', util_sources, dependencies: util_dependencies))

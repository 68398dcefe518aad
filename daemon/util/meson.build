util_sources = files(
  'cgroup.c', 'child.c', 'gauge.c', 'log.c', 'shortage.c', 'thread.c', 'topology.c', 'worker.c')
util_dependencies = [base, libevent, proto, threads]
util = declare_dependency(
  dependencies: util_dependencies,
  link_with: static_library('util', util_sources, dependencies: util_dependencies))

# Links no libslub, so that a test chooses the shared one, the static one or dlopen().
support_dependencies = [base, cmocka, dependency('json-c'), proto, threads]
test_support = declare_dependency(
  dependencies: support_dependencies,
  link_with: static_library('support',
    'cgroup.c', 'child.c', 'client.c', 'command.c', 'mount.c', 'runner.c', 'slubd.c', 'system.c',
    'temp.c', 'wire.c',
    dependencies: support_dependencies))

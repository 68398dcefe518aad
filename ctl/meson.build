ctl_dependencies = [
  base, proto_reports, proto_tcp, dependency('json-c', version: '>= 0.14'), dependency('ncursesw')]

# Everything but main(), for tests to link as well.
ctl_core = declare_dependency(
  dependencies: ctl_dependencies,
  link_with: static_library('ctl',
    'arguments.c', 'session.c', 'text.c',
    'cache.c', 'free.c', 'leaks.c', 'object.c', 'report.c', 'trace.c',
    'map.c', 'top.c', 'top-display.c', 'top-page.c', 'top-table.c',
    dependencies: ctl_dependencies))

slubctl = executable('slubctl', 'main.c', dependencies: ctl_core, install: true,
  install_dir: program_dir)

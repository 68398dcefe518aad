ctl_dependencies = [
  base, proto_tcp, dependency('json-c', version: '>= 0.14'), dependency('ncursesw')]

# Everything but main(), for tests to link as well.
ctl_core = declare_dependency(
  dependencies: ctl_dependencies,
  link_with: static_library('ctl',
    'arguments.c', 'command.c', 'connection.c', 'session.c', 'text.c',
    'cache.c', 'channel.c', 'errors.c', 'heap.c', 'object.c', 'report.c', 'tune.c',
    'leaks.c', 'leaks-growth.c', 'trace.c', 'whatis.c',
    'map/draw.c', 'map/map.c', 'map/survey.c',
    'top/batch.c', 'top/columns.c', 'top/display.c', 'top/feed.c', 'top/history.c', 'top/page.c',
    'top/screen.c', 'top/table.c', 'top/top.c',
    dependencies: ctl_dependencies))

slubctl = executable('slubctl', 'main.c', dependencies: ctl_core, install: true)

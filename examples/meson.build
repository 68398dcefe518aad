example_first = executable('first', 'first.c', dependencies: libslub)

example_demo = executable('slub-demo',
  'demo/consumer.c', 'demo/input.c', 'demo/main.c', 'demo/producer.c', 'demo/reports.c',
  include_directories: root_include,
  dependencies: libslub)

example_programs = {
  'cache': executable('cache', 'cache.c', dependencies: libslub),
  'copy': executable('copy', 'copy.c', dependencies: [libslub, dependency('liburing')]),
  'pool': executable('pool', 'pool.c', dependencies: libslub),
  'video': executable('video', 'video.c', dependencies: libslub),
}

subdir('bugs')

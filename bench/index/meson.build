if 'boost' in bench_drivers
  executable('bench-index', 'main.c', 'builders.cpp',
    cpp_args: '-DNDEBUG', override_options: ['cpp_std=c++17', 'debug=false'],
    dependencies: [bench_daemon, bench_support, libslub])
endif

# With lines for the reports, and without sanitizers, which would stop them before slubd sees it.
example_bugs = []
foreach name : [
  'double-free', 'leak', 'overflow', 'unchecked-failure', 'underflow', 'write-after-free']
  example_bugs += executable(name, name + '.c',
    c_args: ['-g', '-fno-sanitize=all', '-fno-builtin'], dependencies: libslub)
endforeach
double_free_static = executable('double-free-static', 'double-free.c',
  c_args: ['-g', '-fno-sanitize=all'], dependencies: libslub_static, build_by_default: false)
example_bugs += double_free_static

base_library = static_library('base',
  'escape.c', 'failure.c', 'futex.c', 'line.c', 'number.c', 'option.c', 'quote.c', 'size.c',
  'stdio-fill.c',
  include_directories: root_include)
base = declare_dependency(
  include_directories: root_include,
  link_with: base_library)

# Debian's Python has the packages that the tests need, whichever python3 comes first on the path.
# For a wheel, meson-python's machine file names the interpreter, and overrides this choice.
python_name = get_option('python')
if python_name == ''
  python_name = find_program('/usr/bin/python3', 'python', 'python3').full_path()
endif
python_installation = import('python').find_installation(python_name, pure: false)
python_headers = python_installation.dependency(version: '>= 3.11', include_type: 'system')

core_sources = files(
  'block.c', 'channel.c', 'connection.c', 'error.c', 'handle.c', 'message.c', 'module.c',
  'parcel.c', 'table.c')
subdir('slub')

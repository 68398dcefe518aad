# The build directory gets a whole package, so PYTHONPATH=BUILD/python imports it.
package_dir = python_installation.get_install_dir(subdir: 'slub')
package_is_installed = for_wheel or get_option('python') != ''

package_files = [
  '__init__.py', '_aio.py', '_arrays.py', '_calls.py', '_core.pyi', '_family.py', '_heap.py',
  '_jobs.py', '_map.py', '_pickling.py', '_queue.py', '_splicing.py', 'py.typed']
python_package = []
foreach file : package_files
  python_package += import('fs').copyfile(file)
endforeach
if package_is_installed
  python_installation.install_sources(package_files, subdir: 'slub')
endif

# Before meson 1.3, extension_module() cannot name a module for the stable ABI.
python_package += shared_module('_core', core_sources,
  name_prefix: '',
  name_suffix: 'abi3.so',
  include_directories: root_include,
  # At exit, Python ends a daemon thread as it takes the GIL back. With -fexceptions, which some
  # distributions set, that would run the cleanups of variables without the GIL.
  c_args: ['-DPy_LIMITED_API=0x030b0000', '-fno-exceptions'],
  dependencies: [for_wheel ? libslub_static : libslub, threads,
    python_headers.partial_dependency(compile_args: true, includes: true)],
  gnu_symbol_visibility: 'hidden',
  # Debian's libprotobuf-c.a is built for executables, and fits a shared object only if its symbols
  # are hidden. The other flags are those of libslub.so.
  link_args: for_wheel ? ['-Wl,--exclude-libs,ALL', libslub_link_args] : [],
  install: package_is_installed,
  install_dir: package_dir)

if not for_wheel
  subdir_done()
endif

python_installation.install_sources('_programs.py', subdir: 'slub')
program_dir = python_installation.get_install_dir(subdir: 'slub/bin')

# The licences of the libraries that are linked in ask that their notices go with them.
foreach package : ['libevent-dev', 'libjson-c-dev', 'libncurses-dev', 'libprotobuf-c-dev',
    'liburing-dev', 'libxxhash-dev']
  notice = '/usr/share/doc' / package / 'copyright'
  if import('fs').exists(notice)
    python_installation.install_sources(
      configure_file(input: notice, output: package.replace('-dev', '.txt'), copy: true),
      subdir: 'slub/licenses')
  endif
endforeach

# The build directory gets a whole package, so PYTHONPATH=BUILD/python imports it.
package_dir = python_installation.get_install_dir(subdir: 'slub')
package_is_installed = get_option('python') != ''

package_files = run_command('sh', '-c', 'ls *.py *.pyi py.typed', check: false).stdout().split()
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
  c_args: '-DPy_LIMITED_API=0x030b0000',
  dependencies: [libslub, python_headers, threads],
  gnu_symbol_visibility: 'hidden',
  install: package_is_installed,
  install_dir: package_dir)

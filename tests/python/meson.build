pytest_env = test_env + {
  'PYTHONPATH': meson.project_build_root() / 'python',
  'PYTHONDONTWRITEBYTECODE': '1',
  # Plugins that happen to be installed would only slow each run down.
  'PYTEST_DISABLE_PLUGIN_AUTOLOAD': '1',
}
if get_option('b_sanitize').contains('address')
  # The interpreter is not built with ASan, and leaves memory allocated at its exit.
  pytest_env += {
    'LD_PRELOAD': run_command(cc.cmd_array(), '-print-file-name=libasan.so',
      check: true).stdout().strip(),
    'ASAN_OPTIONS': 'detect_leaks=0',
    'PYTHONMALLOC': 'malloc',
  }
endif

pytest_args = ['-m', 'pytest', meson.current_source_dir()]
test('python-quick', python_installation, args: [pytest_args, '-m', 'not slow'],
  env: pytest_env, depends: [test_depends, python_package], suite: ['python', 'sample'],
  timeout: 180, kwargs: long)
test('python', python_installation, args: pytest_args,
  env: pytest_env, depends: [test_depends, python_package], suite: ['python', 'all'],
  timeout: 600, kwargs: long)

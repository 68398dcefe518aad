cmocka = dependency('cmocka')
test_env = {
  'SLUBD': slubd.full_path(),
  'SLUBCTL': slubctl.full_path(),
  'SOURCE_DIR': meson.project_source_root(),
}
test_depends = [slubd, slubctl, gateway]

# The order that keeps every CPU busy: long tests first, and last those that must run alone.
longest = {'priority': 2}
long = {'priority': 1}
alone = {'priority': -1, 'is_parallel': false}

subdir('support')
subdir('unit')
subdir('integration')
if with_python
  subdir('python')
endif
subdir('fault')
subdir('model')
subdir('platform')
subdir('project')

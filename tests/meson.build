cmocka = dependency('cmocka')
test_env = {
  'SLUBD': slubd.full_path(),
  'SLUBCTL': slubctl.full_path(),
  'SOURCE_DIR': meson.project_source_root(),
}
test_depends = [slubd, slubctl]

# The order that keeps every CPU busy: long tests first, and last those that must run alone.
longest = {'priority': 2}
long = {'priority': 1}
alone = {'priority': -1, 'is_parallel': false}

subdir('support')
subdir('unit')
subdir('api')
subdir('control')
subdir('life')
subdir('memory')
subdir('surroundings')
subdir('crash')
subdir('stored')
subdir('soak')
subdir('fuzz')
subdir('model')
subdir('numa')
subdir('systemd')
subdir('arm')
subdir('packages')
subdir('network')
subdir('reports')
subdir('ctl')
subdir('monitoring')
subdir('debug')
subdir('leaks')
subdir('checkers')
subdir('family')
subdir('channels')
subdir('examples')
subdir('scripts')

# A system has one place for these files, whether it has slubd in /usr or in /usr/local.
config_dir = get_option('prefix') / get_option('sysconfdir')
config_dir = (config_dir == '/usr/local/etc' ? '/etc' : config_dir) / 'slubd'
meson.add_install_script('install-config', files('slubd.conf'), config_dir)

systemd_units = []
if not get_option('systemd')
  subdir_done()
endif

foreach stem, names : {
  'slubd': {'unit': 'slubd', 'label': '', 'config': 'slubd', 'directory': 'slubd'},
  'slubd@': {'unit': 'slubd@%i', 'label': ' %i', 'config': '%i', 'directory': 'slubd-%i'},
}
  foreach kind : ['service', 'socket']
    systemd_units += configure_file(
      input: 'slubd.@0@.in'.format(kind),
      output: stem + '.' + kind,
      configuration: names + {
        'bindir': get_option('prefix') / get_option('bindir'),
        'configdir': config_dir,
      },
      install_dir: 'lib/systemd/system')
  endforeach
endforeach

install_data('slubd.sysusers', rename: 'slubd.conf', install_dir: 'lib/sysusers.d')

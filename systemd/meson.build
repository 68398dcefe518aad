systemd_units = []
foreach stem, names : {
  'slubd': {'unit': 'slubd', 'label': '', 'config': 'slubd', 'directory': 'slubd'},
  'slubd@': {'unit': 'slubd@%i', 'label': ' %i', 'config': '%i', 'directory': 'slubd-%i'},
}
  foreach kind : ['service', 'socket']
    systemd_units += configure_file(
      input: 'slubd.@0@.in'.format(kind),
      output: stem + '.' + kind,
      configuration: names + {'bindir': get_option('prefix') / get_option('bindir')},
      install_dir: 'lib/systemd/system')
  endforeach
endforeach

install_data('slubd.sysusers', rename: 'slubd.conf', install_dir: 'lib/sysusers.d')

install_data('prometheus.yml', 'slubd.rules.yml',
  install_dir: get_option('datadir') / 'slubd' / 'monitoring')

# bash-completion loads the file that has the command's name.
completion_dir = get_option('datadir') / 'bash-completion' / 'completions'
install_data('slubd.bash', rename: 'slubd', install_dir: completion_dir)
install_symlink('slubctl', pointing_to: 'slubd', install_dir: completion_dir)

install_data('slubd-certs', install_dir: get_option('bindir'), install_mode: 'rwxr-xr-x')
install_man('slubd-certs.1')
install_data('libslub.bt', 'slubd.bt', 'slub-gdb.py', install_dir: get_option('datadir') / 'slubd')

subdir('completion')
subdir('monitoring')

install_data('slubd-certs', install_dir: get_option('bindir'), install_mode: 'rwxr-xr-x')
install_man('slubd-certs.1')

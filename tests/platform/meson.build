subdir('numa')
subdir('systemd')
subdir('arm')
subdir('surroundings')

daemon_dependencies += proto_network
daemon_sources += files('network.c', 'remote.c', 'settings.c')

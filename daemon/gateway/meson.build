subdir('page')
daemon_dependencies += [
  dependency('libevent_extra', version: '>= 2.1.12'),
  dependency('libevent_openssl'),
  proto_tcp,
]
daemon_sources += files('acceptor.c', 'framed.c', 'http.c', 'link.c', 'network.c',
  'page.c', 'relay.c', 'route.c')
daemon_sources += custom_target('page-files',
  input: page_files,
  output: 'page-files.c',
  command: [find_program('embed.sh'), '@INPUT@'],
  capture: true)

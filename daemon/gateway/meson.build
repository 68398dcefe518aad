subdir('page')
page_source = custom_target('page-files',
  input: page_files,
  output: 'page-files.c',
  command: [find_program('embed.sh'), '@INPUT@'],
  capture: true)

seccomp = dependency('libseccomp', version: '>= 2.5')
gateway_sandbox = files('sandbox.c')
gateway = executable(gateway_name, page_source, gateway_sandbox,
  'framed.c', 'http.c', 'link.c', 'main.c', 'route.c', 'upstream.c',
  dependencies: [
    dependency('libevent_extra', version: '>= 2.1.12'),
    dependency('libevent_openssl'),
    libevent,
    proto_tcp,
    seccomp,
  ],
  install: true,
  install_dir: gateway_dir)

# protobuf-c 1.5 may have only the plugin, and Debian's package of 1.4 comes without protoc.
protoc_gen_c = find_program('protoc-gen-c', required: false)
protoc = find_program('protoc', required: false)
if protoc_gen_c.found() and protoc.found()
  protoc_c = [protoc, '--plugin=protoc-gen-c=' + protoc_gen_c.full_path()]
else
  protoc_c = find_program('protoc-c', required: false)
  assert(protoc_c.found(), 'the build needs protoc and protoc-gen-c, or else protoc-c')
endif
proto_generated = custom_target('slub.pb-c',
  input: 'slub.proto',
  output: ['slub.pb-c.c', 'slub.pb-c.h'],
  command: [protoc_c, '--proto_path=@CURRENT_SOURCE_DIR@', '--c_out=@OUTDIR@', '@INPUT@'])

proto_library = static_library('proto', proto_generated, 'call.c', 'frame.c', 'socket-path.c',
  include_directories: root_include,
  dependencies: [base, protobuf_c],
  gnu_symbol_visibility: 'hidden')
proto = declare_dependency(
  sources: proto_generated[1],
  link_with: proto_library,
  dependencies: [base, protobuf_c])

if not with_daemon
  subdir_done()
endif

# For slubd and slubctl: building the reports' messages, and writing them as text and JSON.
proto_reports = declare_dependency(
  link_with: static_library('proto-reports', 'model.c', 'object-table.c', 'report-json.c',
    'report-text.c', dependencies: proto),
  dependencies: proto)

gateway_generated = custom_target('gateway.pb-c',
  input: 'gateway.proto',
  output: ['gateway.pb-c.c', 'gateway.pb-c.h'],
  command: [protoc_c, '--proto_path=@CURRENT_SOURCE_DIR@', '--c_out=@OUTDIR@', '@INPUT@'])
proto_network = declare_dependency(
  sources: gateway_generated[1],
  link_with: static_library('proto-network', gateway_generated, 'address.c', 'tls-files.c',
    dependencies: proto),
  dependencies: proto)

# For the gateway and slubctl only: libslub and slubd do without OpenSSL.
# A wheel uses the system's, which Python needs too, and which gets security updates.
openssl = dependency('openssl', version: '>= 3.0', kwargs: for_wheel ? {'static': false} : {})
proto_tcp = declare_dependency(
  link_with: static_library('proto-tcp', 'tls.c', dependencies: [proto_network, openssl]),
  dependencies: [proto_network, openssl])
if not for_wheel
  install_data('slub.proto', install_dir: get_option('datadir') / 'slubd')
endif

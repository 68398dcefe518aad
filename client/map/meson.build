# The hash function is inlined, so the library needs only its header.
cc.check_header('xxhash.h', required: true)
client_sources += files('find.c', 'open.c', 'write.c')

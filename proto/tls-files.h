/* Reading the PEM files of mutual TLS. This needs no OpenSSL, so that slubd can read the files for
 * its gateway, which may open none. */
#pragma once

#include "base/failure.h"

#include <protobuf-c/protobuf-c.h>

/* Only a server has revocation lists, and they are optional. */
enum tls_file {
	TLS_CERT,
	TLS_KEY,
	TLS_CA,
	TLS_CRL,
	TLS_FILE_COUNT
};

struct tls_files {
	const char *paths[TLS_FILE_COUNT];
	ProtobufCBinaryData texts[TLS_FILE_COUNT];
	size_t count; /* of the texts; 0 means that there is no TLS */
};

/* The key of the configuration that names each file. */
extern const char *const tls_keys[TLS_FILE_COUNT];

/* Returns -EINVAL if some paths are given, but not all that TLS needs. */
int tls_files_check(const struct tls_files *files, struct failure *failure);

/* Reads the files of `paths`, if there are any. Call tls_files_deinit() also after a failure. */
int tls_files_read(struct tls_files *files, struct failure *failure);
void tls_files_deinit(struct tls_files *files);

#include "proto/tls-files.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>

enum {
	MAX_FILE_SIZE = 4 << 20,
};

const char *const tls_keys[TLS_FILE_COUNT] = { "tls-cert", "tls-key", "tls-ca", "tls-crl" };

int tls_files_check(const struct tls_files *files, struct failure *failure)
{
	const char *const *paths = files->paths;

	if (!paths[TLS_CERT] && !paths[TLS_KEY] && !paths[TLS_CA] && !paths[TLS_CRL])
		return 0;
	for (size_t at = 0; at < TLS_CRL; at++)
		if (!paths[at])
			return fail(failure, -EINVAL,
				    "TLS needs tls-cert, tls-key and tls-ca, but %s is missing",
				    tls_keys[at]);
	return 0;
}

static int file_read(const char *key, const char *path, ProtobufCBinaryData *text,
		     struct failure *failure)
{
	/* Without O_NONBLOCK, opening a pipe could wait for ever. */
	AUTO_CLOSE int fd = open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
	struct stat status;

	if (fd < 0 || fstat(fd, &status) < 0)
		return fail(failure, -EINVAL, "cannot use %s as %s: %m", path, key);
	if (!S_ISREG(status.st_mode) || status.st_size > MAX_FILE_SIZE)
		return fail(failure, -EINVAL,
			    "cannot use %s as %s: it is not a regular file of at most %d MiB", path,
			    key, MAX_FILE_SIZE >> 20);

	size_t size = (size_t)status.st_size;
	ssize_t got = 1;

	*text = (ProtobufCBinaryData){ 0, malloc(size + 1) };
	while (text->data && (got = read(fd, text->data + text->len, size - text->len)) > 0)
		text->len += (size_t)got;
	return got ? fail(failure, -EINVAL, "cannot use %s as %s: %m", path, key) : 0;
}

int tls_files_read(struct tls_files *files, struct failure *failure)
{
	int error = tls_files_check(files, failure);

	for (size_t at = 0; !error && at < TLS_FILE_COUNT && files->paths[at]; at++)
		error = file_read(tls_keys[at], files->paths[at], &files->texts[files->count++],
				  failure);
	return error;
}

void tls_files_deinit(struct tls_files *files)
{
	while (files->count)
		free(files->texts[--files->count].data);
}

/* Mounts in a namespace of the test's own, which go when the test ends. Without CAP_SYS_ADMIN,
 * each of these skips the test. */
#pragma once

/* As mount(). */
void mount_at(const char *source, const char *path, const char *type, unsigned long flags,
	      const char *options);

/* These return a new directory with a file system on it. `options` may be NULL. */
const char *mount_new(const char *type, const char *options);
const char *mount_overlay(void);
const char *mount_image(const char *image);

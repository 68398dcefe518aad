/* Builds one index, a map from strings to vectors, with each library. Any failure ends the program.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* `count` strings, each of which ends within `stride` bytes. */
struct keys {
	const char *text;
	size_t count;
	size_t stride;
};

/* These leave the index in place until the process ends. The second returns the bytes it takes. */
void index_build_in_slubd(const struct keys *keys, const char *socket);
uint64_t index_build_in_boost(const struct keys *keys, size_t segment_size);

#ifdef __cplusplus
}
#endif

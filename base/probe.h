/* USDT probes. Each is one no-op instruction until a tracer attaches. The tracer also raises the
 * probe's semaphore, so that a loop that only fires probes can be skipped. */
#pragma once

#if __has_include(<sys/sdt.h>) && !defined(__clang_analyzer__)
/* NOLINTNEXTLINE(bugprone-reserved-identifier) */
#define _SDT_HAS_SEMAPHORES 1
#define SDT_USE_VARIADIC
#include <sys/sdt.h>

#define PROBE_SEMAPHORE(provider, name)                  \
	__attribute__((weak, used, visibility("hidden"), \
		       section(".probes"))) volatile unsigned short provider##_##name##_semaphore

PROBE_SEMAPHORE(libslub, alloc);
PROBE_SEMAPHORE(libslub, free);
PROBE_SEMAPHORE(libslub, refill);
PROBE_SEMAPHORE(slubd, grow);
PROBE_SEMAPHORE(slubd, reclaim);

#define PROBE(provider, name, ...) STAP_PROBEV(provider, name, __VA_ARGS__)
#define PROBE_IS_ON(provider, name) provider##_##name##_semaphore
#else
#define PROBE(provider, name, ...) ((void)0)
#define PROBE_IS_ON(provider, name) 0
#endif

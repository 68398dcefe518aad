/* USDT probes. Each is one no-op instruction until a tracer attaches. */
#pragma once

#if __has_include(<sys/sdt.h>) && !defined(__clang_analyzer__)
#define SDT_USE_VARIADIC
#include <sys/sdt.h>
#define PROBE(provider, name, ...) STAP_PROBEV(provider, name, __VA_ARGS__)
#else
#define PROBE(provider, name, ...) ((void)0)
#endif

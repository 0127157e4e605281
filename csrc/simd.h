/* The vector type of one kernel variant. Each *_kernel.c file is compiled once
 * for each instruction set, with VARIANT and VARIANT_LANES set by the build. */
#ifndef LPVC_SIMD_H
#define LPVC_SIMD_H

#include <stddef.h>

#define JOIN_(a, b) lpvc_##a##_##b
#define JOIN(a, b) JOIN_(a, b)
#define KERNEL(name) JOIN(name, VARIANT)

#if defined(__GNUC__) && !defined(LPVC_PLAIN_C)
#define LANES VARIANT_LANES
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define ZERO ((vec){0})
#define INLINE static inline __attribute__((always_inline))
#define NOINLINE static __attribute__((noinline))
#ifdef __clang__
#define UNROLL _Pragma("unroll")
#define SCALAR_LOOP _Pragma("clang loop vectorize(disable) unroll(disable)")
#define SPREAD(v, lane) ((v)[lane] - ZERO)
#else
#define UNROLL _Pragma("GCC unroll 8")
#define SCALAR_LOOP /* the build turns GCC's own vectoriser off for the kernels */
typedef long long lane_index __attribute__((vector_size(8 * LANES)));
#define SPREAD(v, lane) __builtin_shuffle(v, (lane_index){0} + (long long)(lane))
#endif
#define UNROLL_TWICE _Pragma("GCC unroll 2")
#else
#define LANES 1
typedef double vec;
#define SPREAD(v, lane) (v)
#define ZERO 0.0
#define INLINE static inline
#define NOINLINE static
#define UNROLL
#define SCALAR_LOOP
#define UNROLL_TWICE
#endif

/* Stops the compiler from loading a value again for each product that uses it. */
#if LANES >= 4
#define IN_REGISTER(v) __asm__("" : "+v"(v))
#else
#define IN_REGISTER(v) ((void)0)
#endif

/* The vector that starts at a double's address. */
#define AT(address) (*(vec *)(address))
#define LOAD(address) (*(const vec *)(address))

/* The register tile of the word moments: x86 has 16 registers below AVX-512. */
#define MOMENT_PASTS (LANES == 8 ? 5 : 3)
#define MOMENT_FUTURES (LANES == 8 ? 5 : 4)

#endif

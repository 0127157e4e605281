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
#define PREFETCH(address) __builtin_prefetch(address, 0, 2)
#ifdef __clang__
#define UNROLL _Pragma("unroll")
#define SCALAR_LOOP _Pragma("clang loop vectorize(disable) unroll(disable)")
#define SPREAD(v, lane) ((v)[lane] - ZERO)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define UNROLL _Pragma("GCC unroll 8")
#define SCALAR_LOOP /* the build turns GCC's own vectoriser off for the kernels */
typedef long long lane_index __attribute__((vector_size(8 * LANES)));
#define SPREAD(v, lane) __builtin_shuffle(v, (lane_index){0} + (long long)(lane))
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (lane_index){__VA_ARGS__})
#endif
#else
#define LANES 1
typedef double vec;
#define SPREAD(v, lane) (v)
#define ZERO 0.0
#define INLINE static inline
#define NOINLINE static
#define PREFETCH(address) ((void)0)
#define UNROLL
#define SCALAR_LOOP
#endif

/* For the sanitizers, which check the same accesses in one copy of a loop and are slow to instrument hundreds. */
#ifdef LPVC_COMPACT
#undef INLINE
#undef UNROLL
#define INLINE static inline
#define UNROLL
#endif

/* Stops the compiler from loading a value again for each product that uses it. */
#if LANES >= 4
#define IN_REGISTER(v) __asm__("" : "+v"(v))
#else
#define IN_REGISTER(v) ((void)0)
#endif

/* Stops it from reaching several arrays by one index, which costs x86 an operation more for each product. */
#if LANES >= 4
#define OWN_POINTER(p) __asm__("" : "+r"(p))
#else
#define OWN_POINTER(p) ((void)0)
#endif

/* One stage of transposing a square of vectors: in each block of side 2 d, swap the corners off its diagonal. */
#define UPPER_LANE(k, d) ((k) & (d) ? LANES + (k) - (d) : (k))
#define LOWER_LANE(k, d) ((k) & (d) ? LANES + (k) : (k) + (d))
#if LANES == 8
#define EACH_LANE(f, d) f(0, d), f(1, d), f(2, d), f(3, d), f(4, d), f(5, d), f(6, d), f(7, d)
#else
#define EACH_LANE(f, d) f(0, d), f(1, d), f(2, d), f(3, d)
#endif
#define SWAP_CORNERS(square, d)                                                 \
    UNROLL for (int k = 0; k < LANES; k++) if (!(k & (d))) {                    \
        const vec upper = (square)[k], lower = (square)[k | (d)];               \
        (square)[k] = SHUFFLE(upper, lower, EACH_LANE(UPPER_LANE, d));          \
        (square)[k | (d)] = SHUFFLE(upper, lower, EACH_LANE(LOWER_LANE, d));    \
    }

/* The vector that starts at a double's address. */
#define AT(address) (*(vec *)(address))
#define LOAD(address) (*(const vec *)(address))

/* The register tile of the word moments: x86 has 16 registers below AVX-512. */
#define MOMENT_PASTS (LANES == 8 ? 5 : 3)
#define MOMENT_FUTURES (LANES == 8 ? 5 : 4)

#endif

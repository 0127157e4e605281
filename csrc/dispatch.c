/* The choice of kernels for this CPU: the library's only global state. */
#include "dispatch.h"

extern const kernel_table lpvc_table_baseline;

#ifdef LPVC_X86_VARIANTS
#include <cpuid.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

extern const kernel_table lpvc_table_avx2, lpvc_table_avx512;

static int has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

static const kernel_table *best_supported(void)
{
    const unsigned ymm_state = 0x06, zmm_state = 0xe6;
    unsigned a, b, c, d, saved_by_system;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_FMA))
        return &lpvc_table_baseline;
    __asm__("xgetbv" : "=a"(saved_by_system), "=d"(d) : "c"(0));
    if (!has_all(saved_by_system, ymm_state) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) ||
        !has_all(b, bit_AVX2))
        return &lpvc_table_baseline;
    if (has_all(saved_by_system, zmm_state) && has_all(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL))
        return &lpvc_table_avx512;
    return &lpvc_table_avx2;
}

static const kernel_table *choose(void)
{
    const kernel_table *best = best_supported();
    const char *wanted = getenv("LPVC_KERNEL");
    if (wanted && !strcmp(wanted, "baseline")) return &lpvc_table_baseline;
    if (wanted && !strcmp(wanted, "avx2") && best == &lpvc_table_avx512) return &lpvc_table_avx2;
    return best;
}

const kernel_table *lpvc_kernels(void)
{
    /* Threads that race here store the same pointer. */
    static _Atomic(const kernel_table *) chosen;
    const kernel_table *table = atomic_load_explicit(&chosen, memory_order_relaxed);
    if (!table) {
        table = choose();
        atomic_store_explicit(&chosen, table, memory_order_relaxed);
    }
    return table;
}
#else
const kernel_table *lpvc_kernels(void) { return &lpvc_table_baseline; }
#endif

const char *lpvc_kernel_variant(void) { return lpvc_kernels()->name; }

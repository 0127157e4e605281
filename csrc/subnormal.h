/* x86 takes about 100 times longer over subnormal numbers, which a decaying state
 * reaches and then never leaves. Kernels flush them to zero, and put the caller's
 * mode back. Other processors handle them at full speed. */
#ifndef LPVC_SUBNORMAL_H
#define LPVC_SUBNORMAL_H

#if defined(__x86_64__) || defined(_M_X64)
#include <xmmintrin.h>

static inline unsigned flush_subnormals(void)
{
    const unsigned flush_results = 0x8000, flush_operands = 0x0040, mode = _mm_getcsr();
    _mm_setcsr(mode | flush_results | flush_operands);
    return mode;
}
static inline void restore_subnormals(unsigned mode) { _mm_setcsr(mode); }
#else
static inline unsigned flush_subnormals(void) { return 0; }
static inline void restore_subnormals(unsigned mode) { (void)mode; }
#endif

#endif

/* The table of kernels for one instruction set. */
#ifndef LPVC_DISPATCH_H
#define LPVC_DISPATCH_H

#include "lpvc.h"

#define PRODUCT_VECTORS 3 /* across the register tile of a matrix product */

struct gain_work;
struct lpvc_lanes;
struct lpvc_normal;
struct run;

typedef struct {
    const char *name;
    size_t lanes, moment_pasts, moment_futures;
    void (*moment_tile)(lpvc_moments *, size_t length);
    void (*gain_products)(struct gain_work *, size_t letter);
    void (*recursion)(lpvc_runner *, const struct run *);
    void (*mapped_recursion)(lpvc_runner *, const struct run *);
    void (*sensitivities)(struct lpvc_normal *, const struct run *);
    void (*rank_update)(struct lpvc_normal *, size_t samples);
    void (*lane_tile)(struct lpvc_lanes *, size_t samples, int counts);
    void (*add_dots)(size_t n, size_t, const double *const *, size_t, const double *const *, double *, size_t stride);
} kernel_table;

const kernel_table *lpvc_kernels(void);

#ifdef VARIANT
#include "simd.h"
void KERNEL(moment_tile)(lpvc_moments *, size_t length);
void KERNEL(gain_products)(struct gain_work *, size_t letter);
void KERNEL(recursion)(lpvc_runner *, const struct run *);
void KERNEL(mapped_recursion)(lpvc_runner *, const struct run *);
void KERNEL(sensitivities)(struct lpvc_normal *, const struct run *);
void KERNEL(blocked)(const struct lpvc_normal *, size_t first, size_t samples);
void KERNEL(rank_update)(struct lpvc_normal *, size_t samples);
void KERNEL(lane_tile)(struct lpvc_lanes *, size_t samples, int counts);
void KERNEL(add_dots)(size_t n, size_t, const double *const *, size_t, const double *const *, double *, size_t stride);
#endif

#endif

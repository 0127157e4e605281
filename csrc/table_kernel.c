/* This variant's entry in the run-time choice. */
#include "dispatch.h"

#define QUOTE_(name) #name
#define QUOTE(name) QUOTE_(name)

const kernel_table KERNEL(table) = {
    QUOTE(VARIANT),      LANES,
    MOMENT_PASTS,        MOMENT_FUTURES,
    KERNEL(moment_tile), KERNEL(gain_products),
    KERNEL(recursion),   KERNEL(mapped_recursion),
    KERNEL(sensitivities), KERNEL(rank_update),
    KERNEL(lane_tile),   KERNEL(add_dots),
};

/* The version and the status texts. */
#include "lpvc.h"

const char *lpvc_version(void) { return LPVC_VERSION; }

const char *lpvc_status_message(lpvc_status status)
{
    switch (status) {
    case LPVC_OK: return "success";
    case LPVC_BAD_ARGUMENT: return "an argument is NULL or out of range";
    case LPVC_SMALL_WORKSPACE: return "the workspace is smaller than its size query asks for";
    case LPVC_INDEFINITE: return "an innovation covariance is not positive definite";
    case LPVC_NOT_CONVERGED: return "the iteration cap was reached before convergence";
    case LPVC_NOT_FINITE: return "a result overflowed, or an input was NaN or infinite";
    }
    return "unknown status";
}

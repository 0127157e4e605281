"""The compiled parts. Shapes are checked here; what they mean is checked above."""

from lpvc._kernels._algebra import (
    exponentials,
    invert_scaled,
    misfit,
    noise_root,
    noise_weight,
    ridge_solution,
    solve_scaled,
)
from lpvc._kernels._evaluator import Evaluator, group_precisions
from lpvc._kernels._gain import gain
from lpvc._kernels._growth import DisturbanceGrowth, Growth, LinearGrowth, ScheduledGrowth
from lpvc._kernels._minimisation import Minimisation, Quadratic, advance
from lpvc._kernels._moments import WordSums, variant, version
from lpvc._kernels._passes import (
    LANES,
    Segments,
    correlation_time,
    errors_over,
    moments_over,
    slopes_over,
    states_over,
    sum_over,
)
from lpvc._kernels._penalty import Barrier, Contraction, Penalty
from lpvc._kernels._pool import Call, ThreadPool
from lpvc._kernels._recursion import Runner, Steps, Tracking, close_loop
from lpvc._kernels._regressors import (
    block_means,
    centred_products,
    lag_covariances,
    lag_products,
    weighted_moments,
    word_rows,
)
from lpvc._kernels._shrinkage import Shrinkage
from lpvc._kernels._system import damped_where_needed

"""The products of signals with each other and with their past, for the starts and the residual tests."""
from libc.math cimport fabs
from libc.stdint cimport int64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dsyrk

from lpvc._kernels cimport _c
from lpvc._kernels._algebra cimport add_scaled, dot
from lpvc._kernels._memory cimport Context, address, array_of, blank, copy, doubles, scratch
from lpvc._kernels._passes cimport PIECE, add_row_products
from lpvc._kernels._pool cimport Call, each

import numpy as np


def lag_products(signals, bounds, Py_ssize_t lags):
    """The sum of r r' for r = [z(t), z(t - 1), ..., z(t - lags)], over the samples that have that past in their record.

    `signals` has a row for each channel. Only the first rows take a pass over the samples: each further block is the
    one above and to the left of it, over samples that lie one earlier.
    """
    cdef Call call = Call()
    cdef Py_ssize_t channels = signals.shape[0], n = signals.shape[1], records = len(bounds), r, i, j
    cdef Py_ssize_t side = channels * (lags + 1), first, count, start, used = 0
    cdef const double *z = call.numbers_of(signals, channels * n)
    cdef const int64_t *spans = call.indices_of(bounds, 2 * records)
    for r in range(records):
        _c.require(0 <= spans[2 * r] <= spans[2 * r + 1] <= n and lags >= 0)
    result = np.zeros((side, side))
    cdef double *gram = <double *> address(result)
    cdef double *gained = doubles(&call.context, 2 * records * side)
    cdef double *lost = gained + records * side
    cdef const double **rows = <const double **> scratch(&call.context, side * sizeof(double *))
    with nogil:
        for r in range(records):
            first, count = spans[2 * r] + lags, spans[2 * r + 1] - spans[2 * r] - lags
            # Piece by piece, so that the channels stay in the first-level cache.
            for start in range(0, count, 512):
                for j in range(side):
                    rows[j] = z + j % channels * n + first + start - j // channels
                _c.lpvc_add_dots(min(count - start, 512), channels, rows, side, rows, gram, side)
            if count <= 0:
                continue
            for j in range(side):
                gained[used * side + j] = z[j % channels * n + first - j // channels]
                lost[used * side + j] = z[j % channels * n + first + count - j // channels] if j >= channels else 0
            used += 1
        for i in range(channels, side):
            copy(gram + i * side + i, gram + (i - channels) * (side + 1), side - i)
            for r in range(used):
                add_scaled(side - i, gained[r * side + i], gained + r * side + i, gram + i * (side + 1))
                add_scaled(side - i, -lost[r * side + i], lost + r * side + i, gram + i * (side + 1))
        for i in range(side):
            for j in range(i):
                gram[i * side + j] = gram[j * side + i]
    return result


def word_rows(signals, scheduling, words, Py_ssize_t first, Py_ssize_t stop):
    """The signals from sample `first` on, and for each word some of them earlier, times its product of the scheduling.

    Both have a row for each channel. A word has: its length; its first letter; the number, from 1, of the word that
    is its rest; and how many of the signals it takes.
    """
    cdef Call call = Call()
    cdef Py_ssize_t channels = signals.shape[0], n = signals.shape[1], count = len(words), width = stop - first
    cdef Py_ssize_t letters = len(scheduling), total = channels, k, i, t
    cdef const double *z = call.numbers_of(signals, channels * n)
    cdef const double *p = call.numbers_of(scheduling, letters * n)
    cdef const int64_t *word = call.indices_of(words, 4 * count)
    _c.require(0 <= first <= stop <= n)
    for k in range(count):
        _c.require(0 <= word[4 * k] <= first and 0 <= word[4 * k + 1] <= letters and 0 <= word[4 * k + 2] <= k)
        _c.require(0 <= word[4 * k + 3] <= channels)
        total += word[4 * k + 3]
    result = np.empty((total, width))
    cdef double *row = <double *> address(result)
    cdef double *products = doubles(&call.context, (count + 1) * width)
    cdef double *own
    with nogil:
        for t in range(width):
            products[t] = 1
        for i in range(channels):
            row = copy(row, z + i * n + first, width) + width
        for k in range(count):
            own = copy(products + (k + 1) * width, products + word[2] * width, width)
            for t in range(width if word[1] else 0):
                own[t] *= p[(word[1] - 1) * n + first - word[0] + t]
            for i in range(word[3]):
                for t in range(width):
                    row[t] = z[i * n + first - word[0] + t] * own[t]
                row += width
            word += 4
    return result


cdef struct Columns:
    # Of some arrays, side by side.
    Py_ssize_t count
    const double **first
    Py_ssize_t *steps


cdef Columns columns_of(Call call, list signals, Py_ssize_t n) except *:
    cdef Columns columns
    cdef Py_ssize_t k = 0, j
    cdef const double *values
    columns.count = sum([signal.shape[1] for signal in signals])
    columns.first = <const double **> scratch(&call.context, columns.count * sizeof(double *))
    columns.steps = <Py_ssize_t *> scratch(&call.context, columns.count * sizeof(Py_ssize_t))
    for signal in signals:
        values = call.numbers_of(signal, n * signal.shape[1])
        for j in range(signal.shape[1]):
            columns.first[k], columns.steps[k], k = values + j, signal.shape[1], k + 1
    return columns


cdef void gather(Columns *columns, Py_ssize_t first, Py_ssize_t n, const double *origin, double *rows) noexcept nogil:
    """So many samples of each column, less its origin, into rows that begin PIECE apart."""
    cdef Py_ssize_t i, t, step
    cdef const double *values
    cdef double level
    for i in range(columns.count):
        values, step, level = columns.first[i] + first * columns.steps[i], columns.steps[i], origin[i]
        if step == 1:
            for t in range(n):
                rows[i * PIECE + t] = values[t] - level
        else:
            for t in range(n):
                rows[i * PIECE + t] = values[t * step] - level


cdef void gather_with_sizes(Columns *columns, Py_ssize_t first, Py_ssize_t n, const double *origin,
                            double *rows) noexcept nogil:
    """After them their absolute values, less origins of their own."""
    cdef Py_ssize_t count = columns.count, i, t
    cdef double level
    gather(columns, first, n, origin, rows)
    for i in range(count):
        level = origin[count + i]
        for t in range(n):
            rows[(count + i) * PIECE + t] = fabs(rows[i * PIECE + t]) - level


def lag_covariances(list signals, bounds, Py_ssize_t lags, const Py_ssize_t[::1] now):
    """z has these arrays' columns less their means, and then the absolute values of those less theirs.

    Returns those means, the sums of z^2, and the sums of z(t)[now] z(t - lag)' within the records, as (now, lag, z).
    """
    cdef Call call = Call()
    cdef Context *c = &call.context
    cdef Columns columns = columns_of(call, signals, len(signals[0]))
    cdef Py_ssize_t size = 2 * columns.count, side = (lags + 1) * size, records = len(bounds), samples = 0
    cdef Py_ssize_t turn, first, past, n, r, i
    cdef const int64_t *spans = call.indices_of(bounds, 2 * records)
    _c.require(0 <= lags < PIECE // 2 and all([0 <= row < size for row in now]))
    for r in range(records):
        _c.require(0 <= spans[2 * r] <= spans[2 * r + 1] <= len(signals[0]))
        samples += spans[2 * r + 1] - spans[2 * r]
    cdef double *rows = doubles(c, (size + 1) * PIECE)
    cdef double *means = blank(c, size)
    cdef double *totals = blank(c, 3 * size)
    cdef double *sums = blank(c, len(now) * side)
    cdef const double **lagged = <const double **> scratch(c, (side + len(now)) * sizeof(double *))
    for i in range(side + len(now)):
        lagged[i] = rows + lags + (i % size * PIECE - i // size if i < side else now[i - side] * PIECE)
    with nogil:
        for i in range(PIECE):
            rows[size * PIECE + i] = 1
        # The first two turns find the means, of the columns and of their absolute values.
        for turn in range(3):
            for r in range(records):
                first = spans[2 * r]
                while first < spans[2 * r + 1]:
                    n, past = min(PIECE - lags, spans[2 * r + 1] - first), min(lags, first - spans[2 * r])
                    for i in range(size):
                        memset(rows + i * PIECE, 0, lags * sizeof(double))
                    gather_with_sizes(&columns, first - past, past + n, means, rows + lags - past)
                    for i in range(size):
                        totals[turn * size + i] += dot(n, lagged[i], lagged[i] if turn == 2 else rows + size * PIECE)
                    if turn == 2:
                        _c.lpvc_add_dots(n, len(now), lagged + side, side, lagged, sums, side)
                    first += n
            for i in range(turn * columns.count, (turn + 1) * columns.count if turn < 2 else 0):
                means[i] = totals[turn * size + i] / max(samples, 1)
    return array_of(means, size), array_of(totals + 2 * size, size), array_of(sums, (len(now), lags + 1, size))


def centred_products(list signals):
    """The mean and the covariance of these arrays' columns, side by side.

    The sums are taken around an ordinary sample, so those of a constant are exactly zero, and others lose few digits.
    """
    cdef Call call = Call()
    cdef Py_ssize_t n = len(signals[0]), first = 0, k, i, j, t
    _c.require(n > 0)
    cdef Columns columns = columns_of(call, signals, n)
    cdef Py_ssize_t count = columns.count
    cdef double *origin = doubles(&call.context, count)
    cdef double *rows = doubles(&call.context, (count + 1) * PIECE)
    cdef double *sums = blank(&call.context, (count + 1) * (count + 1))
    cdef double *covariance = doubles(&call.context, count * count)
    cdef double *means = sums + count * (count + 1)
    cdef double a, b
    with nogil:
        for i in range(count):
            a, b = columns.first[i][0], columns.first[i][(n - 1) * columns.steps[i]]
            origin[i] = max(min(a, b), min(max(a, b), columns.first[i][n // 2 * columns.steps[i]]))
        for t in range(PIECE):
            rows[count * PIECE + t] = 1
        while first < n:
            k = min(<Py_ssize_t> PIECE, n - first)
            gather(&columns, first, k, origin, rows)
            add_row_products(&call.context, count + 1, k, rows, sums)
            first += k
        for i in range(count):
            means[i] /= n
            origin[i] += means[i]
            for j in range(i + 1):
                covariance[i * count + j] = sums[i * (count + 1) + j] / n - means[i] * means[j]
                covariance[j * count + i] = covariance[i * count + j]
    return array_of(origin, count), array_of(covariance, (count, count))


def block_means(signal, Py_ssize_t block):
    """Over each so many rows. NumPy is slow to add up along so short an axis."""
    cdef Call call = Call()
    _c.require(block > 0)
    cdef Py_ssize_t rows = len(signal) // block, width = signal.shape[1], t, k, j
    cdef const double *values = call.numbers_of(signal, signal.size)
    result = np.empty((rows, width))
    cdef double *means = <double *> address(result)
    cdef double total, share = 1.0 / block
    for t in range(rows):
        for j in range(width):
            total = 0
            for k in range(block):
                total += values[(t * block + k) * width + j]
            means[t * width + j] = share * total
    return result


cdef struct Weighted:
    const double *rows
    const double *weights
    double *sums  # for each half of the samples and each row of weights
    int count, samples, sets


cdef int sum_weighted(void *shared, int half, Context *c) except -1 nogil:
    cdef Weighted *w = <Weighted *> shared
    cdef int count = w.count, stride = PIECE // 4, first = half * (w.samples // 2), n, k, i, t
    cdef int stop = w.samples if half else w.samples // 2
    cdef double *scaled = doubles(c, <size_t> count * stride)
    cdef double *sums
    cdef const double *row
    cdef const double *weights
    cdef double one = 1
    while first < stop:
        n = min(stride, stop - first)
        for k in range(w.sets):
            sums = w.sums + <size_t> (half * w.sets + k) * (count + 1) * count
            weights = w.weights + <size_t> k * w.samples + first
            for i in range(count):
                row = w.rows + <size_t> i * w.samples + first
                for t in range(n):
                    scaled[i * stride + t] = row[t] * weights[t]
                sums[count * count + i] += dot(n, row, weights)
            dsyrk("L", "T", &count, &n, &one, scaled, &stride, &one, sums, &count)
        first += n
    return 0


def weighted_moments(Call call not None, rows, weights):
    """For each row of weights, the sums of products of the rows times that, and in a last row their own sums."""
    cdef Weighted w
    w.count, w.samples, w.sets = rows.shape[0], rows.shape[1], len(weights)
    w.rows, w.weights = call.numbers_of(rows), call.numbers_of(weights, <Py_ssize_t> w.sets * w.samples)
    cdef Py_ssize_t size = (w.count + 1) * w.count, k, i, j
    w.sums = blank(&call.context, 2 * w.sets * size)
    with nogil:
        each(&call.context, sum_weighted, &w, 2 if w.count else 0)
        add_scaled(w.sets * size, 1, w.sums + w.sets * size, w.sums)
        for k in range(w.sets):
            for i in range(w.count):
                for j in range(i):
                    w.sums[k * size + i * w.count + j] = w.sums[k * size + j * w.count + i]
    return array_of(w.sums, (w.sets, w.count + 1, w.count))

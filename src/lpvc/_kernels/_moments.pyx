"""Glue for the word moments."""
from libc.stdint cimport int32_t, int64_t

from lpvc._kernels cimport _c

import numpy as np


def version():
    return _c.lpvc_version().decode()


def variant():
    return _c.lpvc_kernel_variant().decode()


cdef class WordSums:
    """The plan for one list of words. It serves one thread at a time."""

    cdef unsigned char[::1] workspace
    cdef _c.lpvc_moments *moments
    cdef Py_ssize_t count, ny, nr, np

    def __init__(self, const int32_t[::1] lengths, const int32_t[::1] letters, const int32_t[::1] cuts,
                 size_t ny, size_t nr, size_t scheduling):
        cdef _c.lpvc_words words = _c.lpvc_words(lengths.shape[0], &lengths[0], &letters[0])
        cdef Py_ssize_t total = 0, w
        for w in range(lengths.shape[0]):
            total += lengths[w]
        _c.require(total == letters.shape[0] and (cuts is None or cuts.shape[0] == lengths.shape[0]))
        cdef const int32_t *halves = NULL
        if cuts is not None:
            halves = &cuts[0]
        cdef size_t size = _c.lpvc_cut_moments_size(ny, nr, scheduling, &words, halves)
        self.workspace = np.empty(size, np.uint8)
        _c.check(_c.lpvc_cut_moments_init(&self.workspace[0], size, ny, nr, scheduling, &words, halves, &self.moments))
        self.count, self.ny, self.nr, self.np = words.count, ny, nr, scheduling

    def sums(self, const double[:, ::1] y, const double[:, ::1] r, const double[:, ::1] p,
             const int64_t[:, ::1] spans):
        """Sum over spans (past, start, stop): the terms of start:stop, with lags back to past."""
        cdef Py_ssize_t n = y.shape[0], k, past, start, stop
        _c.require(y.shape[1] == self.ny and r.shape[1] == self.nr and p.shape[1] == self.np)
        _c.require(r.shape[0] == n and p.shape[0] == n and spans.shape[1] == 3)
        for k in range(spans.shape[0]):
            _c.require(0 <= spans[k, 0] <= spans[k, 1] <= spans[k, 2] <= n)
        result = np.empty((self.count, self.ny, self.nr))
        cdef double[:, :, ::1] out = result
        with nogil:
            _c.lpvc_moments_reset(self.moments)
            for k in range(spans.shape[0]):
                past, start, stop = spans[k, 0], spans[k, 1], spans[k, 2]
                _c.lpvc_moments_update(self.moments, start - past, NULL, &r[past, 0], &p[past, 0])
                _c.lpvc_moments_update(self.moments, stop - start, &y[start, 0], &r[start, 0], &p[start, 0])
                _c.lpvc_moments_end_record(self.moments)
            _c.lpvc_moments_sums(self.moments, &out[0, 0, 0])
        return result

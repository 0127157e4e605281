# The interface of a term that is added to the criterion.

cdef class Penalty(Owner):
    """Unless a compiled subclass replaces them, these call the methods of `refinement._penalty.Penalty`."""

    cdef double value(self, Context *c, Point point) except? -1 nogil:
        return self.ask_value(point)

    cdef int add_model(self, Context *c, Point point, double noise_precision, Sums *sums) except -1 nogil:
        return self.ask_model(point, noise_precision, sums)

    cdef int settle(self, Point point) except -1 nogil:
        return self.ask_states(point)

    cdef int rebase(self, Context *c, Point before, Point after, const double *to_old) except -1 nogil:
        """Follow a change of the state's basis."""
        return 0

    cdef double ask_value(self, Point point) except? -1 with gil:
        return self(point.iterate())

    cdef int ask_model(self, Point point, double noise_precision, Sums *sums) except -1 with gil:
        cdef Py_ssize_t nx = point.layout.nx
        gram, initial = zeros((sums.size, sums.size)), zeros((point.records, nx, nx + sums.size))
        self.add_to(gram, initial, point.iterate(), noise_precision)
        add_scaled(gram.size, 1, <double *> address(gram), sums.gram)
        add_scaled(initial.size, 1, <double *> address(initial), sums.initial)
        return 0

    cdef int ask_states(self, Point point) except -1 with gil:
        point.read_states(self.settled(point.iterate()))
        point.has_moved()
        return 0

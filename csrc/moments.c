/* Feeding a record through a word-moment plan, tile by tile. */
#include <math.h>
#include <string.h>

#include "arena.h"
#include "moments.h"
#include "subnormal.h"

/* Partial sums move to the compensated totals this often, which keeps the
 * rounding error from growing with the record. */
#define TILES_PER_FLUSH 256

static void clear_partial_sums(lpvc_moments *m)
{
    memset(m->partial, 0, (m->panel_entries + (m->entries - m->panel_entries) * m->kernels->lanes) * sizeof(double));
    m->unflushed = 0;
}

static void flush(lpvc_moments *m)
{
    const double *partial = m->partial;
    for (size_t i = 0; i < m->entries; i++) {
        double term = 0;
        for (size_t k = i < m->panel_entries ? 1 : m->kernels->lanes; k > 0; k--) term += *partial++;
        const double sum = m->sum[i] + term, absorbed = sum - m->sum[i];
        m->error[i] += (m->sum[i] - (sum - absorbed)) + (term - absorbed);
        m->sum[i] = sum;
    }
    clear_partial_sums(m);
}

static void gather(double *restrict row, const double *restrict source, size_t stride, size_t count)
{
    if (stride == 1) memcpy(row, source, count * sizeof(double));
    else for (size_t t = 0; t < count; t++) row[t] = source[t * stride];
}

/* Give each channel a row with `span` samples of a block of n. Times count from the oldest
 * sample of the history, so the block starts at `depth`; what is unknown is zero. */
static void load_rows(const lpvc_moments *m, size_t first_channel, const double *block, const double *history,
                      size_t channels, size_t n, size_t start, size_t span)
{
    const size_t depth = m->past_depth + m->future_depth;
    const size_t before = start < depth ? depth - start : 0, first = start + before - depth;
    const size_t inside = first < n ? smaller(n - first, span - before) : 0;
    /* A lone channel is a row as it lies, if it lasts for all that the kernel may read. */
    if (channels == 1 && !before && first + m->tile + depth <= n) {
        m->channels[first_channel] = block + first;
        return;
    }
    for (size_t c = 0; c < channels; c++) {
        double *row = m->signals + (first_channel + c) * m->signal_stride;
        m->channels[first_channel + c] = row;
        for (size_t t = 0; t < before; t++) row[t] = history ? history[c * depth + start + t] : 0;
        if (inside) gather(row + before, block + first * channels + c, channels, inside);
        for (size_t t = before + inside; t < span; t++) row[t] = 0;
    }
}

static void remember(double *history, size_t depth, const double *block, size_t channels, size_t n)
{
    const size_t fresh = smaller(n, depth), kept = depth - fresh;
    for (size_t c = 0; c < channels && fresh; c++) {
        double *row = history + c * depth;
        memmove(row, row + fresh, kept * sizeof(double));
        gather(row + kept, block + (n - fresh) * channels + c, channels, fresh);
    }
}

lpvc_status lpvc_moments_update(lpvc_moments *m, size_t n, const double *y, const double *r,
                                const double *p)
{
    if (!m || (n && (!r || (m->np && !p)))) return LPVC_BAD_ARGUMENT;
    if (!n) return LPVC_OK;
    const size_t depth = m->past_depth + m->future_depth, cuts = y ? n + m->future_depth : 0;
    double *p_history = m->history + m->nr * depth;
    const unsigned mode = flush_subnormals();
    for (size_t start = 0; start < cuts; start += m->tile) {
        const size_t length = round_up(smaller(m->tile, cuts - start), m->kernels->lanes);
        load_rows(m, 0, y, NULL, m->ny, n, start, length + depth);
        load_rows(m, m->ny, r, m->history, m->nr, n, start, length + depth);
        load_rows(m, m->ny + m->nr, p, p_history, m->np, n, start, length + depth);
        const size_t next = smaller(start + length, n), ahead = smaller(m->tile, n - next);
        m->upcoming[0] = (upcoming_samples){y + next * m->ny, ahead * m->ny};
        m->upcoming[1] = (upcoming_samples){r + next * m->nr, ahead * m->nr};
        m->upcoming[2] = (upcoming_samples){m->np ? p + next * m->np : r, ahead * m->np};
        m->kernels->moment_tile(m, length);
        if (++m->unflushed == TILES_PER_FLUSH) flush(m);
    }
    restore_subnormals(mode);
    remember(m->history, depth, r, m->nr, n);
    remember(p_history, depth, p, m->np, n);
    return LPVC_OK;
}

lpvc_status lpvc_moments_end_record(lpvc_moments *m)
{
    if (!m) return LPVC_BAD_ARGUMENT;
    memset(m->history, 0, (m->nr + m->np) * (m->past_depth + m->future_depth) * sizeof(double));
    return LPVC_OK;
}

lpvc_status lpvc_moments_reset(lpvc_moments *m)
{
    if (!m) return LPVC_BAD_ARGUMENT;
    clear_partial_sums(m);
    memset(m->sum, 0, m->entries * sizeof(double));
    memset(m->error, 0, m->entries * sizeof(double));
    return lpvc_moments_end_record(m);
}

lpvc_status lpvc_moments_sums(lpvc_moments *m, double *sums)
{
    if (!m || !sums) return LPVC_BAD_ARGUMENT;
    lpvc_status status = LPVC_OK;
    if (m->unflushed) flush(m);
    for (size_t i = 0; i < m->entries; i++) {
        if (m->destination[i] == NONE) continue;
        const double total = m->sum[i] + m->error[i];
        sums[m->destination[i]] = total;
        if (!isfinite(total)) status = LPVC_NOT_FINITE;
    }
    return status;
}

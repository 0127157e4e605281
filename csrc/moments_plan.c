/* From a list of words to the features and blocks that compute their moments. */
#include <string.h>

#include "arena.h"
#include "moments.h"

/* Tiles are as long as keeps the features in the first-level cache. Where that
 * would be too short to pay for updating the partial sums, they go to the second. */
#define FIRST_CACHE_DOUBLES 3072
#define SECOND_CACHE_DOUBLES 65536
#define SHORTEST_TILE 32
#define SHORTEST_FIRST_CACHE_TILE 96
#define LONGEST_TILE 256
#define ROW_GAP 8 /* keeps rows out of each other's cache sets */

typedef struct {
    lpvc_moments *moments;
    const int32_t *cuts;
    size_t max_nodes, max_rows;
    int32_t *roots[2];          /* by side and length */
    int32_t *future, *next;     /* for each word: its future node, and its past's next word */
    int32_t *past_nodes;        /* the pasts of one rectangle */
    int32_t *cursor;            /* the current word of each of them */
} planner;

enum { PAST, FUTURE };

/* The number of half-words up to a length, or the cap if that is smaller. */
static size_t count_halves(size_t letters, size_t depth, size_t cap)
{
    size_t total = 0, level = 1;
    for (size_t k = 0; k <= depth && total < cap; k++, level = times(level, letters))
        total += smaller(level, cap);
    return smaller(total, cap);
}

static size_t longer_half(const lpvc_moments *m) { return larger(m->past_depth, m->future_depth); }

static int measure(lpvc_moments *m, planner *plan, const lpvc_words *words)
{
    if (!words || !words->count || !words->lengths || !m->ny || !m->nr) return 0;
    if (m->ny > MAX_DIMENSION || m->nr > MAX_DIMENSION || m->np > MAX_DIMENSION) return 0;
    m->entries = times(words->count, m->ny * m->nr);
    if (m->entries > INT32_MAX) return 0;
    size_t longest = 0, factors = 0;
    const int32_t *letter = words->letters;
    for (size_t w = 0; w < words->count; w++) {
        const int32_t length = words->lengths[w];
        if (length < 0 || length > MAX_DIMENSION || (length && !letter)) return 0;
        longest = larger(longest, (size_t)length);
        for (int32_t k = 0; k < length; k++, letter++) {
            if (*letter < 0 || (size_t)*letter > m->np) return 0;
            factors += *letter != 0;
        }
    }
    m->future_depth = longest / 2;
    m->past_depth = longest - m->future_depth;
    if (plan->cuts) m->past_depth = m->future_depth = 0;
    for (size_t w = 0; plan->cuts && w < words->count; w++) {
        if (plan->cuts[w] < 0 || plan->cuts[w] > words->lengths[w]) return 0;
        m->past_depth = larger(m->past_depth, (size_t)plan->cuts[w]);
        m->future_depth = larger(m->future_depth, (size_t)(words->lengths[w] - plan->cuts[w]));
    }
    plan->max_nodes = 2 * count_halves(m->np + 1, longer_half(m), factors + longest + 1);
    plan->max_rows = times(plan->max_nodes, larger(m->ny, m->nr));
    return plan->max_rows <= INT32_MAX;
}

static lpvc_moments *carve(arena *a, lpvc_moments *m, planner *plan, size_t words)
{
    const size_t depth = m->past_depth + m->future_depth;
    lpvc_moments *home = arena_take(a, 1, sizeof *m);
    m->signal_stride = round_up(LONGEST_TILE + depth, ROW_GAP);
    m->signals = arena_doubles(a, m->ny + m->nr + m->np, m->signal_stride);
    m->history = arena_doubles(a, m->nr + m->np, depth);
    m->partial = arena_doubles(a, m->entries, m->kernels->lanes);
    m->sum = arena_doubles(a, m->entries, 1);
    m->error = arena_doubles(a, m->entries, 1);
    m->destination = arena_take(a, m->entries, sizeof(int32_t));
    m->blocks = arena_take(a, m->entries, sizeof(moment_block));
    m->nodes = arena_take(a, plan->max_nodes, sizeof(moment_node));
    for (int side = PAST; side <= FUTURE; side++)
        plan->roots[side] = arena_take(a, longer_half(m) + 1, sizeof(int32_t));
    plan->future = arena_take(a, words, sizeof(int32_t));
    plan->next = arena_take(a, words, sizeof(int32_t));
    plan->past_nodes = arena_take(a, plan->max_nodes, sizeof(int32_t));
    plan->cursor = arena_take(a, words, sizeof(int32_t));
    const size_t roomy = smaller(times(plan->max_rows, LONGEST_TILE + ROW_GAP), SECOND_CACHE_DOUBLES);
    m->features = arena_doubles(a, larger(times(plan->max_rows, SHORTEST_TILE + ROW_GAP), roomy), 1);
    return home;
}

static int32_t add_node(lpvc_moments *m, int32_t parent_row, size_t signal, size_t shift, size_t width)
{
    m->nodes[m->node_count] = (moment_node){
        parent_row, (int32_t)signal, (int32_t)shift, (int32_t)m->row_count, (int32_t)width,
        NONE,       NONE,            NONE,           NONE};
    m->row_count += width;
    return (int32_t)m->node_count++;
}

/* The node of a half-word, added with its ancestors if it is new. */
static int32_t find_half(planner *plan, int side, const int32_t *letters, size_t length)
{
    lpvc_moments *m = plan->moments;
    /* The signal tile starts past_depth samples before the cut. */
    const size_t start = side == PAST ? m->past_depth - length : m->past_depth;
    const size_t width = side == PAST ? m->nr : m->ny;
    int32_t *root = &plan->roots[side][length];
    if (*root == NONE)
        *root = side == PAST ? add_node(m, NONE, m->ny, start, width)
                             : add_node(m, NONE, 0, start + length, width);
    int32_t node = *root;
    for (size_t k = 0; k < length; k++) {
        if (!letters[k]) continue;
        const size_t signal = m->ny + m->nr + (size_t)letters[k] - 1, shift = start + k;
        int32_t child = m->nodes[node].child;
        while (child != NONE &&
               ((size_t)m->nodes[child].signal != signal || (size_t)m->nodes[child].shift != shift))
            child = m->nodes[child].sibling;
        if (child == NONE) {
            child = add_node(m, m->nodes[node].row, signal, shift, width);
            m->nodes[child].sibling = m->nodes[node].child;
            m->nodes[node].child = child;
        }
        node = child;
    }
    return node;
}

static void cut_words(planner *plan, const lpvc_words *words)
{
    static const int32_t no_letters[1] = {0};
    lpvc_moments *m = plan->moments;
    const int32_t *letters = words->letters ? words->letters : no_letters;
    for (size_t k = 0; k <= longer_half(m); k++) plan->roots[PAST][k] = plan->roots[FUTURE][k] = NONE;
    for (size_t w = 0; w < words->count; w++) {
        /* A short word is all future: the long words need that feature anyway. */
        const size_t length = (size_t)words->lengths[w];
        const size_t cut = plan->cuts ? (size_t)plan->cuts[w] : length < m->past_depth ? 0 : m->past_depth;
        moment_node *past = &m->nodes[find_half(plan, PAST, letters, cut)];
        plan->future[w] = find_half(plan, FUTURE, letters + cut, length - cut);
        plan->next[w] = NONE;
        if (past->first == NONE) past->first = (int32_t)w;
        else plan->next[past->last] = (int32_t)w;
        past->last = (int32_t)w;
        letters += length;
    }
}

static int same_futures(const planner *plan, int32_t a, int32_t b)
{
    while (a != NONE && b != NONE && plan->future[a] == plan->future[b]) {
        a = plan->next[a];
        b = plan->next[b];
    }
    return a == NONE && b == NONE;
}

/* The size of the next of the fewest near-equal pieces that cover what is left. */
static size_t next_piece(size_t left, size_t most)
{
    const size_t pieces = (left + most - 1) / most;
    return (left + pieces - 1) / pieces;
}

/* Add the blocks of `height` past rows, from row `top` of the rectangle on. */
static int32_t *add_strip(planner *plan, size_t top, size_t height, size_t columns, int32_t *destination)
{
    lpvc_moments *m = plan->moments;
    for (size_t i = 0; i < height; i++) plan->cursor[(top + i) / m->nr] = NONE;
    for (size_t left = 0, width; left < columns; left += width) {
        moment_block *block = &m->blocks[m->block_count++];
        width = next_piece(columns - left, m->kernels->moment_futures);
        block->pasts = (int32_t)height;
        block->futures = (int32_t)width;
        for (size_t j = 0; j < width; j++) {
            const size_t output = (left + j) % m->ny;
            for (size_t i = 0; i < height; i++) {
                const size_t index = (top + i) / m->nr, channel = (top + i) % m->nr;
                const moment_node *past = &m->nodes[plan->past_nodes[index]];
                int32_t *word = &plan->cursor[index];
                if (output == 0 && (i == 0 || channel == 0))
                    *word = *word == NONE ? past->first : plan->next[*word];
                block->past[i] = past->row + (int32_t)channel;
                block->future[j] = m->nodes[plan->future[*word]].row + (int32_t)output;
                *destination++ = (int32_t)(((size_t)*word * m->ny + output) * m->nr + channel);
            }
        }
    }
    return destination;
}

static int32_t *add_rectangle(planner *plan, size_t pasts, int32_t *destination)
{
    const lpvc_moments *m = plan->moments;
    const size_t rows = pasts * m->nr;
    size_t columns = 0;
    for (int32_t w = m->nodes[plan->past_nodes[0]].first; w != NONE; w = plan->next[w]) columns += m->ny;
    for (size_t top = 0, height; top < rows; top += height) {
        height = next_piece(rows - top, m->kernels->moment_pasts);
        destination = add_strip(plan, top, height, columns, destination);
    }
    return destination;
}

static void add_blocks(planner *plan)
{
    const lpvc_moments *m = plan->moments;
    int32_t *destination = m->destination;
    size_t pasts = 0;
    for (size_t node = 0; node < m->node_count; node++) {
        const int32_t first = m->nodes[node].first;
        if (first == NONE) continue;
        if (pasts && !same_futures(plan, first, m->nodes[plan->past_nodes[0]].first)) {
            destination = add_rectangle(plan, pasts, destination);
            pasts = 0;
        }
        plan->past_nodes[pasts++] = (int32_t)node;
    }
    add_rectangle(plan, pasts, destination);
}

static size_t tile_length(size_t rows)
{
    size_t length = FIRST_CACHE_DOUBLES / rows;
    if (length < SHORTEST_FIRST_CACHE_TILE)
        length = larger(SECOND_CACHE_DOUBLES / rows, SHORTEST_TILE + ROW_GAP) - ROW_GAP;
    return smaller(length, LONGEST_TILE) / 16 * 16;
}

size_t lpvc_cut_moments_size(size_t ny, size_t nr, size_t np, const lpvc_words *words, const int32_t *cuts)
{
    lpvc_moments m = {.kernels = lpvc_kernels(), .ny = ny, .nr = nr, .np = np};
    planner plan = {.cuts = cuts};
    arena a = arena_open(NULL);
    if (!measure(&m, &plan, words)) return 0;
    carve(&a, &m, &plan, words->count);
    return arena_size(&a);
}

lpvc_status lpvc_cut_moments_init(void *workspace, size_t bytes, size_t ny, size_t nr, size_t np,
                                  const lpvc_words *words, const int32_t *cuts, lpvc_moments **moments)
{
    const size_t needed = lpvc_cut_moments_size(ny, nr, np, words, cuts);
    if (!needed || !workspace || !moments) return LPVC_BAD_ARGUMENT;
    if (bytes < needed) return LPVC_SMALL_WORKSPACE;

    lpvc_moments m = {.kernels = lpvc_kernels(), .ny = ny, .nr = nr, .np = np};
    planner plan = {.moments = &m, .cuts = cuts};
    arena a = arena_open(workspace);
    measure(&m, &plan, words);
    *moments = carve(&a, &m, &plan, words->count);
    cut_words(&plan, words);
    add_blocks(&plan);
    m.tile = tile_length(m.row_count);
    m.feature_stride = m.tile + ROW_GAP;
    **moments = m;
    return lpvc_moments_reset(*moments);
}

size_t lpvc_moments_size(size_t ny, size_t nr, size_t np, const lpvc_words *words)
{
    return lpvc_cut_moments_size(ny, nr, np, words, NULL);
}

lpvc_status lpvc_moments_init(void *workspace, size_t bytes, size_t ny, size_t nr, size_t np,
                              const lpvc_words *words, lpvc_moments **moments)
{
    return lpvc_cut_moments_init(workspace, bytes, ny, nr, np, words, NULL, moments);
}

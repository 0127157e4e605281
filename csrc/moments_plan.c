/* From a list of words to the features and blocks that compute their moments. */
#include <string.h>

#include "arena.h"
#include "moments.h"

/* Tiles are as long as keeps the features in the first-level cache. Where that
 * would be too short to pay for updating the partial sums, they go to the second. */
#define FIRST_CACHE_DOUBLES 4096 /* all of 32 kB, as the roots are counted but take no room of their own */
#define SECOND_CACHE_DOUBLES 65536
#define SHORTEST_FIRST_CACHE_TILE 64
#define LONGEST_TILE 256
#define FEWEST_PANEL_ROWS 24 /* of 8 lanes, to pay for transposing. Narrower vectors need more in proportion */
#define FEWEST_STRIP_ENTRIES 4 /* to hide the latency of a multiply-add */
#define MOST_PADDING 8       /* a panel may pad one column for this many */
#define ROW_GAP 8 /* keeps rows out of each other's cache sets */

/* One half-word, with a feature row for each channel of its signal. */
typedef struct {
    int32_t parent;         /* its first row, or NONE for a shifted copy of the signal */
    int32_t signal, shift;  /* the factor: a row of the signal tile, and where to start in it */
    int32_t row, width;     /* its own rows */
    int32_t child, sibling; /* the tree, for finding a half-word again */
    int32_t first, last;    /* for a past: the list of its words */
} moment_node;

typedef struct {
    lpvc_moments *moments;
    moment_node *nodes;
    size_t node_count;
    int32_t *by_factor;         /* the first node for each shift and scheduling signal */
    const int32_t *cuts;
    size_t max_nodes, max_rows;
    int32_t *roots[2];          /* by side and length */
    int32_t *future, *next;     /* for each word: its future node, and its past's next word */
    int32_t *past_nodes;        /* the pasts of one rectangle */
    int32_t *words;             /* its words, past by past */
    size_t rows, columns;       /* its size, in features */
    size_t panel_rows;          /* listed so far */
} planner;

enum { PAST, FUTURE };
enum { PANELS, STRIPS, PAIRS };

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
    const size_t depth = m->past_depth + m->future_depth, padded = m->entries + m->entries / MOST_PADDING;
    lpvc_moments *home = arena_take(a, 1, sizeof *m);
    m->signal_stride = round_up(LONGEST_TILE + depth, ROW_GAP);
    m->signals = arena_doubles(a, m->ny + m->nr + m->np, m->signal_stride);
    m->channels = arena_take(a, m->ny + m->nr + m->np, sizeof(double *));
    m->rows = arena_take(a, plan->max_rows, sizeof(double *));
    m->history = arena_doubles(a, m->nr + m->np, depth);
    m->partial = arena_doubles(a, m->entries, m->kernels->lanes);
    m->sum = arena_doubles(a, padded, 1);
    m->error = arena_doubles(a, padded, 1);
    m->destination = arena_take(a, padded, sizeof(int32_t));
    m->panel_rows = arena_take(a, padded / FEWEST_PANEL_ROWS, sizeof(int32_t));
    m->panel = arena_doubles(a, PANEL_LENGTH, MAX_BLOCK_SIDE * m->kernels->lanes);
    m->blocks = arena_take(a, m->entries, sizeof(moment_block));
    m->steps = arena_take(a, plan->max_rows, sizeof(moment_step));
    plan->nodes = arena_take(a, plan->max_nodes, sizeof(moment_node));
    plan->by_factor = arena_take(a, depth * m->np, sizeof(int32_t));
    for (int side = PAST; side <= FUTURE; side++)
        plan->roots[side] = arena_take(a, longer_half(m) + 1, sizeof(int32_t));
    plan->future = arena_take(a, words, sizeof(int32_t));
    plan->next = arena_take(a, words, sizeof(int32_t));
    plan->past_nodes = arena_take(a, plan->max_nodes, sizeof(int32_t));
    plan->words = arena_take(a, words, sizeof(int32_t));
    const size_t roomy = smaller(times(plan->max_rows, LONGEST_TILE + ROW_GAP), SECOND_CACHE_DOUBLES);
    m->features = arena_doubles(a, larger(times(plan->max_rows, TILE_STEP + ROW_GAP), roomy), 1);
    return home;
}

static int32_t add_node(planner *plan, int32_t parent_row, size_t signal, size_t shift, size_t width)
{
    lpvc_moments *m = plan->moments;
    plan->nodes[plan->node_count] = (moment_node){
        parent_row, (int32_t)signal, (int32_t)shift, (int32_t)m->row_count, (int32_t)width,
        NONE,       NONE,            NONE,           NONE};
    m->row_count += width;
    return (int32_t)plan->node_count++;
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
        *root = side == PAST ? add_node(plan, NONE, m->ny, start, width)
                             : add_node(plan, NONE, 0, start + length, width);
    int32_t node = *root;
    for (size_t k = 0; k < length; k++) {
        if (!letters[k]) continue;
        const size_t signal = m->ny + m->nr + (size_t)letters[k] - 1, shift = start + k;
        int32_t child = plan->nodes[node].child;
        while (child != NONE &&
               ((size_t)plan->nodes[child].signal != signal || (size_t)plan->nodes[child].shift != shift))
            child = plan->nodes[child].sibling;
        if (child == NONE) {
            child = add_node(plan, plan->nodes[node].row, signal, shift, width);
            plan->nodes[child].sibling = plan->nodes[node].child;
            plan->nodes[node].child = child;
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
        moment_node *past = &plan->nodes[find_half(plan, PAST, letters, cut)];
        plan->future[w] = find_half(plan, FUTURE, letters + cut, length - cut);
        plan->next[w] = NONE;
        if (past->first == NONE) past->first = (int32_t)w;
        else plan->next[past->last] = (int32_t)w;
        past->last = (int32_t)w;
        letters += length;
    }
}

static moment_step *add_steps(const moment_node *node, moment_step *step)
{
    const int32_t is_root = node->parent == NONE;
    for (int32_t c = 0; c < node->width; c++)
        *step++ = (moment_step){node->row + c, node->parent + c, node->signal + c * is_root, node->shift};
    return step;
}

/* Rows that share a factor follow each other, so that it stays in registers. A parent's factor has a smaller shift. */
static void order_steps(planner *plan)
{
    lpvc_moments *m = plan->moments;
    const size_t factors = (m->past_depth + m->future_depth) * m->np;
    moment_step *step = m->steps;
    for (size_t k = 0; k < factors; k++) plan->by_factor[k] = NONE;
    for (moment_node *node = plan->nodes; node < plan->nodes + plan->node_count; node++) {
        if (node->parent == NONE) {
            step = add_steps(node, step);
            continue;
        }
        /* The tree has served its purpose, so its links are free. */
        int32_t *first = &plan->by_factor[(size_t)node->shift * m->np + (size_t)node->signal - m->ny - m->nr];
        node->sibling = *first;
        *first = (int32_t)(node - plan->nodes);
    }
    m->root_count = (size_t)(step - m->steps);
    for (size_t k = 0; k < factors; k++)
        for (int32_t node = plan->by_factor[k]; node != NONE; node = plan->nodes[node].sibling)
            step = add_steps(&plan->nodes[node], step);
}

static int same_futures(const planner *plan, int32_t a, int32_t b)
{
    while (a != NONE && b != NONE && plan->future[a] == plan->future[b]) {
        a = plan->next[a];
        b = plan->next[b];
    }
    return a == NONE && b == NONE;
}

static int32_t future_row(const planner *plan, size_t column)
{
    const lpvc_moments *m = plan->moments;
    return plan->nodes[plan->future[plan->words[column / m->ny]]].row + (int32_t)(column % m->ny);
}

/* A block of the rectangle. Each of its futures covers `span` columns: one, or a vector's in a panel. */
static void add_block(planner *plan, size_t top, size_t height, size_t left, size_t width, size_t span)
{
    lpvc_moments *m = plan->moments;
    moment_block *block = &m->blocks[m->block_count++];
    *block = (moment_block){(int32_t)height, (int32_t)width, {0}, {0}, (int32_t)(plan->panel_rows + left * span)};
    for (size_t i = 0; i < height; i++) {
        const size_t past = (top + i) / m->nr, channel = (top + i) % m->nr;
        const int32_t *words = plan->words + past * (plan->columns / m->ny);
        block->past[i] = plan->nodes[plan->past_nodes[past]].row + (int32_t)channel;
        size_t column = left * span, word = column / m->ny, output = column % m->ny;
        for (size_t j = 0; j < width; j++)
            for (size_t lane = 0; lane < span; lane++, column++) {
                m->destination[m->entries + (j * height + i) * span + lane] =
                    column < plan->columns ? (int32_t)(((size_t)words[word] * m->ny + output) * m->nr + channel) : NONE;
                if (++output == m->ny) output = 0, word++;
            }
    }
    for (size_t j = 0; j < width && span == 1; j++) block->future[j] = future_row(plan, left + j);
    m->entries += height * width * span;
}

/* The pasts of a strip stay in the cache while the futures go by. */
static void add_strips(planner *plan)
{
    const kernel_table *kernels = plan->moments->kernels;
    for (size_t top = 0, height; top < plan->rows; top += height) {
        height = next_piece(plan->rows - top, kernels->moment_pasts);
        for (size_t left = 0, width; left < plan->columns; left += width) {
            width = next_piece(plan->columns - left, kernels->moment_futures);
            add_block(plan, top, height, left, width, 1);
        }
    }
}

/* The futures of a panel stay in the cache while the pasts go by. */
static void add_panels(planner *plan)
{
    lpvc_moments *m = plan->moments;
    const size_t lanes = m->kernels->lanes, vectors = round_up(plan->columns, lanes) / lanes;
    for (size_t left = 0, width; left < vectors; left += width) {
        width = next_piece(vectors - left, m->kernels->moment_futures);
        for (size_t top = 0, height; top < plan->rows; top += height) {
            height = next_piece(plan->rows - top, m->kernels->moment_pasts);
            add_block(plan, top, height, left, width, lanes);
        }
    }
    for (size_t column = 0; column < vectors * lanes; column++)
        m->panel_rows[plan->panel_rows++] = future_row(plan, smaller(column, plan->columns - 1));
}

/* Each entry starts as a block of its own, and moves to the one before while that has room. */
static void add_pairs(planner *plan)
{
    lpvc_moments *m = plan->moments;
    for (size_t entry = 0; entry < plan->rows * plan->columns; entry++) {
        add_block(plan, entry / plan->columns, 1, entry % plan->columns, 1, 1);
        if (m->block_count < m->first_pair_block + 2) continue;
        moment_block *open = &m->blocks[m->block_count - 2];
        if (open->pasts == MAX_BLOCK_SIDE) continue;
        open->past[open->pasts] = open[1].past[0];
        open->future[open->pasts++] = open[1].future[0];
        m->block_count--;
    }
}

/* Add it if it is of the kind whose turn it is. */
static void add_rectangle(planner *plan, size_t pasts, int turn)
{
    const lpvc_moments *m = plan->moments;
    const size_t lanes = m->kernels->lanes;
    size_t count = 0;
    for (size_t past = 0; past < pasts; past++)
        for (int32_t w = plan->nodes[plan->past_nodes[past]].first; w != NONE; w = plan->next[w])
            plan->words[count++] = w;
    plan->rows = pasts * m->nr;
    plan->columns = count / pasts * m->ny;
    const int is_large = lanes >= 4 && plan->rows * lanes >= 8 * FEWEST_PANEL_ROWS && plan->columns > 2 * lanes &&
                         round_up(plan->columns, lanes) - plan->columns <= plan->columns / MOST_PADDING;
    const int kind = is_large ? PANELS : plan->rows * plan->columns >= FEWEST_STRIP_ENTRIES ? STRIPS : PAIRS;
    if (kind == turn) (kind == PANELS ? add_panels : kind == STRIPS ? add_strips : add_pairs)(plan);
}

static void add_rectangles(planner *plan, int turn)
{
    size_t pasts = 0;
    for (size_t node = 0; node < plan->node_count; node++) {
        const int32_t first = plan->nodes[node].first;
        if (first == NONE) continue;
        if (pasts && !same_futures(plan, first, plan->nodes[plan->past_nodes[0]].first)) {
            add_rectangle(plan, pasts, turn);
            pasts = 0;
        }
        plan->past_nodes[pasts++] = (int32_t)node;
    }
    add_rectangle(plan, pasts, turn);
}

static size_t tile_length(size_t rows)
{
    size_t length = FIRST_CACHE_DOUBLES / rows;
    if (length < SHORTEST_FIRST_CACHE_TILE)
        length = larger(SECOND_CACHE_DOUBLES / rows, TILE_STEP + ROW_GAP) - ROW_GAP;
    return smaller(length, LONGEST_TILE) / TILE_STEP * TILE_STEP;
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
    order_steps(&plan);
    m.entries = 0;
    add_rectangles(&plan, PANELS);
    m.panel_blocks = m.block_count;
    m.panel_entries = m.entries;
    add_rectangles(&plan, STRIPS);
    m.first_pair_block = m.block_count;
    add_rectangles(&plan, PAIRS);
    m.tile = tile_length(m.row_count);
    if (m.panel_blocks) m.tile = smaller(m.tile, PANEL_LENGTH);
    m.feature_stride = m.tile + ROW_GAP;
    for (size_t row = 0; row < m.row_count; row++) m.rows[row] = m.features + row * m.feature_stride;
    **moments = m;
    memset(m.signals, 0, (ny + nr + np) * m.signal_stride * sizeof(double));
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

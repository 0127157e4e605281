/* Batches of jobs that threads share without the GIL. A thread that has nothing to do yields and asks again: to wake
 * one that sleeps would take longer than most of these jobs do. */
#ifndef LPVC_TEAM_H
#define LPVC_TEAM_H

#include <stdatomic.h>
#include <stddef.h>

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <windows.h>

static inline void team_yield(void) { SwitchToThread(); }
static inline double team_seconds(void) { return 1e-3 * (double)GetTickCount64(); }
#else
#include <sched.h>
#include <time.h>

static inline void team_yield(void) { sched_yield(); }
static inline double team_seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}
#endif

typedef atomic_int team_counter;

static inline int team_add(team_counter *counter, int change) { return atomic_fetch_add(counter, change) + change; }
static inline int team_read(team_counter *counter) { return atomic_load(counter); }

/* `depth` is the number of jobs that it lies within. */
typedef struct team_batch {
    void (*run)(struct team_batch *, int number);
    void *context;
    int count, depth, claimed;
    team_counter done;
    struct team_batch *later;
} team_batch;

/* All zero is an empty board. It lists the batches that have unclaimed jobs. */
typedef struct {
    team_counter lock, unclaimed, idle;
    team_batch *first;
} team_board;

static inline void team_lock(team_board *board)
{
    for (int tries = 1; atomic_load(&board->lock) || atomic_exchange(&board->lock, 1); tries++)
        if (tries % 1024 == 0) team_yield(); /* its holder has lost its core */
}

static inline void team_post(team_board *board, team_batch *batch)
{
    batch->claimed = 0;
    atomic_init(&batch->done, 0);
    team_lock(board);
    batch->later = board->first;
    board->first = batch;
    team_add(&board->unclaimed, batch->count);
    atomic_store(&board->lock, 0);
}

/* Do one job, or return 0. A thread that waits for its `own` batch takes that first, and none that lies further out,
 * as that could keep it for long. A helper has no batch, and takes the outermost job, which needs the least joining. */
static inline int team_work(team_board *board, team_batch *own)
{
    if (!atomic_load(&board->unclaimed)) return 0;
    team_batch **best = NULL, *batch = NULL;
    int number = 0;
    team_lock(board);
    for (team_batch **link = &board->first; *link && !(best && *best == own); link = &(*link)->later)
        if (*link == own || ((!own || (*link)->depth >= own->depth) && (!best || (*link)->depth < (*best)->depth)))
            best = link;
    if (best) {
        batch = *best;
        number = batch->claimed++;
        if (batch->claimed == batch->count) *best = batch->later;
        team_add(&board->unclaimed, -1);
    }
    atomic_store(&board->lock, 0);
    if (!batch) return 0;
    if (!own) team_add(&board->idle, -1);
    batch->run(batch, number);
    if (!own) team_add(&board->idle, 1);
    /* After this the batch may be gone. */
    team_add(&batch->done, 1);
    return 1;
}

#endif

/* Batches of jobs that threads share without the GIL. A thread that has nothing to do yields and asks again: to wake
 * one that sleeps would take longer than most of these jobs do. */
#ifndef LPVC_POOL_H
#define LPVC_POOL_H

#include <stdatomic.h>
#include <stddef.h>

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <windows.h>

static inline void pool_yield(void) { SwitchToThread(); }
static inline double pool_seconds(void) { return 1e-3 * (double)GetTickCount64(); }
#else
#include <sched.h>
#include <time.h>

static inline void pool_yield(void) { sched_yield(); }
static inline double pool_seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}
#endif

/* `depth` is the number of jobs that it lies within. */
typedef struct pool_batch {
    void (*run)(struct pool_batch *, int number);
    void *context;
    int count, depth, claimed;
    atomic_int done;
    struct pool_batch *later;
} pool_batch;

/* All zero is an empty queue. It lists the batches that have unclaimed jobs. */
typedef struct {
    atomic_int lock, unclaimed, idle;
    pool_batch *first;
} pool_queue;

static inline void pool_lock(pool_queue *queue)
{
    for (int tries = 1; atomic_load(&queue->lock) || atomic_exchange(&queue->lock, 1); tries++)
        if (tries % 1024 == 0) pool_yield(); /* its holder has lost its core */
}

static inline void pool_post(pool_queue *queue, pool_batch *batch)
{
    batch->claimed = 0;
    atomic_init(&batch->done, 0);
    pool_lock(queue);
    batch->later = queue->first;
    queue->first = batch;
    atomic_fetch_add(&queue->unclaimed, batch->count);
    atomic_store(&queue->lock, 0);
}

/* Do one job, or return 0. A thread that waits for its `own` batch takes that first, and none that lies further out,
 * as that could keep it for long. One with no batch takes the oldest of the outermost, which need least joining. */
static inline int pool_work(pool_queue *queue, pool_batch *own)
{
    if (!atomic_load(&queue->unclaimed)) return 0;
    pool_batch **best = NULL, *batch = NULL;
    int number = 0;
    pool_lock(queue);
    for (pool_batch **link = &queue->first; *link && !(best && *best == own); link = &(*link)->later)
        if (*link == own || ((!own || (*link)->depth >= own->depth) && (!best || (*link)->depth <= (*best)->depth)))
            best = link;
    if (best) {
        batch = *best;
        number = batch->claimed++;
        if (batch->claimed == batch->count) *best = batch->later;
        atomic_fetch_add(&queue->unclaimed, -1);
    }
    atomic_store(&queue->lock, 0);
    if (!batch) return 0;
    if (!own) atomic_fetch_add(&queue->idle, -1);
    batch->run(batch, number);
    if (!own) atomic_fetch_add(&queue->idle, 1);
    /* After this the batch may be gone. */
    atomic_fetch_add(&batch->done, 1);
    return 1;
}

#endif

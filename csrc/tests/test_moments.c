/* The word moments against their definition. */
#include "check.h"

#define MOST_WORDS 400
#define LONGEST 9

typedef struct {
    int32_t lengths[MOST_WORDS], letters[MOST_WORDS * LONGEST];
    size_t count, used;
} word_list;

static void add_all_words(word_list *list, int32_t letters, int32_t longest)
{
    for (int32_t length = 0, total = 1; length <= longest; length++, total *= letters)
        for (int32_t code = 0; code < total; code++) {
            list->lengths[list->count++] = length;
            for (int32_t place = total / letters, k = 0; k < length; k++, place /= letters)
                list->letters[list->used++] = code / place % letters;
        }
}

static void add_random_words(word_list *list, int32_t letters, size_t count)
{
    while (list->count < count) {
        const int32_t length = list->lengths[list->count++] = (int32_t)(fabs(uniform()) * LONGEST);
        for (int32_t k = 0; k < length; k++) list->letters[list->used++] = (int32_t)(fabs(uniform()) * 1000) % letters;
    }
}

static double *by_definition(const word_list *list, size_t n, size_t ny, size_t nr, size_t np, const double *y,
                             const double *r, const double *p)
{
    double *sums = zero_doubles(list->count * ny * nr);
    const int32_t *word = list->letters;
    for (size_t w = 0; w < list->count; word += list->lengths[w++])
        for (size_t length = (size_t)list->lengths[w], t = length; t < n; t++) {
            double weight = 1;
            for (size_t k = 0; k < length; k++)
                if (word[k]) weight *= p[(t - length + k) * np + (size_t)word[k] - 1];
            for (size_t i = 0; i < ny * nr; i++)
                sums[w * ny * nr + i] += weight * y[t * ny + i / nr] * r[(t - length) * nr + i % nr];
        }
    return sums;
}

static void compare(const word_list *list, size_t n, size_t ny, size_t nr, size_t np)
{
    const lpvc_words words = {list->count, list->lengths, list->letters};
    const size_t bytes = lpvc_moments_size(ny, nr, np, &words), entries = list->count * ny * nr;
    double *y = random_doubles(n * ny, 1), *r = random_doubles(n * nr, 1), *p = random_doubles(n * np, 1);
    double *expected = by_definition(list, n, ny, nr, np, y, r, p), *sums = zero_doubles(entries);
    lpvc_moments *moments;
    CHECK(bytes && lpvc_moments_init(misaligned(bytes, 1), bytes, ny, nr, np, &words, &moments) == LPVC_OK);

    const size_t blocks[] = {1, 3, 100, n + 1};
    for (size_t b = 0; b < COUNT(blocks); b++) {
        CHECK(lpvc_moments_reset(moments) == LPVC_OK);
        for (size_t t = 0; t < n; t += blocks[b]) {
            const size_t size = n - t < blocks[b] ? n - t : blocks[b];
            CHECK(!lpvc_moments_update(moments, size, y + t * ny, r + t * nr, row_of(p, t, np)));
        }
        CHECK(lpvc_moments_sums(moments, sums) == LPVC_OK && are_close(sums, expected, entries, 1e-12));
    }

    /* The same record again doubles the sums only if no lag reaches back into the first. */
    CHECK(!lpvc_moments_end_record(moments) && !lpvc_moments_update(moments, n, y, r, p));
    for (size_t i = 0; i < entries; i++) expected[i] *= 2;
    CHECK(lpvc_moments_sums(moments, sums) == LPVC_OK && are_close(sums, expected, entries, 1e-12));
    free_all();
}

static void bad_arguments(void)
{
    int32_t length = 1, letter = 1;
    const lpvc_words words = {1, &length, &letter}, none = {0, NULL, NULL}, no_letters = {1, &length, NULL};
    const size_t bytes = lpvc_moments_size(1, 1, 1, &words);
    void *workspace = misaligned(bytes, 5);
    double values[2] = {1, NAN}, sum;
    lpvc_moments *moments;
    CHECK(!lpvc_moments_size(0, 1, 1, &words) && !lpvc_moments_size(1, 0, 1, &words));
    CHECK(!lpvc_moments_size(1, 1, 0, &words) && !lpvc_moments_size(SIZE_MAX, SIZE_MAX, 1, &words));
    CHECK(!lpvc_moments_size(1, 1, 1, NULL) && !lpvc_moments_size(1, 1, 1, &none));
    CHECK(!lpvc_moments_size(1, 1, 1, &no_letters));
    CHECK(lpvc_moments_init(NULL, bytes, 1, 1, 1, &words, &moments) == LPVC_BAD_ARGUMENT);
    CHECK(lpvc_moments_init(workspace, bytes, 1, 1, 1, &words, NULL) == LPVC_BAD_ARGUMENT);
    CHECK(lpvc_moments_init(workspace, bytes - 1, 1, 1, 1, &words, &moments) == LPVC_SMALL_WORKSPACE);
    CHECK(lpvc_moments_init(workspace, bytes, 1, 1, 1, &words, &moments) == LPVC_OK);
    CHECK(lpvc_moments_update(NULL, 1, values, values, values) == LPVC_BAD_ARGUMENT);
    CHECK(lpvc_moments_update(moments, 1, values, NULL, values) == LPVC_BAD_ARGUMENT);
    CHECK(lpvc_moments_update(moments, 1, values, values, NULL) == LPVC_BAD_ARGUMENT);
    CHECK(lpvc_moments_sums(moments, NULL) == LPVC_BAD_ARGUMENT && lpvc_moments_reset(NULL) == LPVC_BAD_ARGUMENT);
    CHECK(!lpvc_moments_update(moments, 2, values, values, values));
    CHECK(lpvc_moments_sums(moments, &sum) == LPVC_NOT_FINITE);
    length = -1;
    CHECK(!lpvc_moments_size(1, 1, 1, &words));
    free_all();
}

int main(void)
{
    static const size_t lengths[] = {0, 1, 2, 7, 31, 255, 257, 512, 601};
    static const struct {
        size_t ny, nr, np;
        int32_t longest;
    } shapes[] = {{1, 1, 1, 7}, {1, 1, 2, 4}, {3, 2, 2, 3},
                  {7, 5, 0, 9}, {2, 1, 4, 0}, {3, 3, 2, 5}, {2, 2, 1, 7}};
    static word_list list;
    for (size_t s = 0; s < COUNT(shapes); s++)
        for (size_t n = 0; n < 2 * COUNT(lengths); n++) {
            list.count = list.used = 0;
            if (n % 2) add_all_words(&list, (int32_t)shapes[s].np + 1, shapes[s].longest);
            else add_random_words(&list, (int32_t)shapes[s].np + 1, 1 + 3 * n);
            compare(&list, lengths[n / 2], shapes[s].ny, shapes[s].nr, shapes[s].np);
        }
    bad_arguments();
    return 0;
}

/* Sums over all pairs of a point and a sensor, by the distance between them. distance_sums.py calls these.
 *
 * Points are three rows of `count` coordinates, and sensors are rows of three, all in units of one bin.
 * Each sensor has a row of `bins` pairs of numbers, the first of which stands for the distance `first`.
 * With w the fraction of a bin by which a point's distance exceeds that of its entry,
 *
 *   spread       adds the point's value times (1, w) to the entry;
 *   collect      adds the entry's product with (1, w) to the point's value;
 *   backproject  adds the entry, a complex number, times |facing . direction| to the point's value;
 *   pull         adds the real part of that term times the point's value to `pulls`, at the point's nodes.
 *
 * A distance may be lengthened by a detour. The table of `detours` has a row for each node of a coarse grid,
 * and a column for each sensor. Each point has `corners` of those nodes, and a share in each.
 */
#include <math.h>
#include <stddef.h>
#include <string.h>

/* A tile of points stays in the second-level cache while every sensor passes, and a run in the first.
 * A group of sensors goes through a run together, so that their loads and stores overlap. */
enum { TILE = 8192, RUN = 128, GROUP = 8 };

enum task { SPREAD, COLLECT, BACKPROJECT, PULL };

typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));
typedef float lanes __attribute__((vector_size(GROUP * sizeof(float))));

#define INLINE static inline __attribute__((always_inline))

struct layout {
  ptrdiff_t count, sensors, bins, corners;
  const float *points, *positions, *facing, *detours, *shares;
  const int *nodes;
  float *pulls;
  double *rows, *values, first;
};

INLINE void interpolate(const struct layout *all, ptrdiff_t run, int n, ptrdiff_t sensor, int group,
                        int corners, float detour[GROUP][RUN])
{
  for (int k = 0; k < n; k++) {
    lanes sum = {0}, row = {0};
    for (int c = 0; c < corners; c++) {
      const ptrdiff_t corner = (run + k) * corners + c;
      memcpy(&row, all->detours + all->nodes[corner] * all->sensors + sensor, group * sizeof(float));
      sum += all->shares[corner] * row;
    }
    for (int j = 0; j < group; j++)
      detour[j][k] = sum[j];
  }
}

/* The geometry has a loop of its own, so that it is vectorised. */
INLINE void locate(enum task task, const struct layout *all, ptrdiff_t run, int n, ptrdiff_t sensor,
                   const float *restrict detour, int *restrict bin, double *restrict weight)
{
  const float *x = all->points + run, *y = x + all->count, *z = y + all->count;
  const float *at = all->positions + 3 * sensor, *facing = all->facing + 3 * sensor;
  const float first = all->first, last = all->bins - 1;
  for (int k = 0; k < n; k++) {
    const float dx = x[k] - at[0], dy = y[k] - at[1], dz = z[k] - at[2];
    const float distance = sqrtf(dx * dx + dy * dy + dz * dz + 1e-12f);
    float place = distance - first + detour[k];
    place = place > 0 ? place : 0;
    place = place < last ? place : last;
    const int whole = place;
    bin[k] = 2 * whole;
    weight[k] = task >= BACKPROJECT ? fabsf(dx * facing[0] + dy * facing[1] + dz * facing[2]) / distance
                                    : place - whole;
  }
}

INLINE void pass(enum task task, const struct layout *all, ptrdiff_t run, ptrdiff_t sensor, int group)
{
  double *const rows = all->rows, *const values = all->values;
  const int n = all->count - run < RUN ? all->count - run : RUN;
  int bin[GROUP][RUN];
  double weight[GROUP][RUN], *row[GROUP];
  static const float none[RUN];
  float detour[GROUP][RUN];
  lanes pull = {0}, pulls = {0};
  if (all->corners == 4) /* A loop of known length is unrolled. */
    interpolate(all, run, n, sensor, group, 4, detour);
  else if (all->corners)
    interpolate(all, run, n, sensor, group, all->corners, detour);
  for (int j = 0; j < group; j++) {
    locate(task, all, run, n, sensor + j, all->corners ? detour[j] : none, bin[j], weight[j]);
    row[j] = rows + 2 * (sensor + j) * all->bins;
  }
  for (int k = 0; k < n; k++) {
    pair sum = {0, 0};
    const double value = task == SPREAD ? values[run + k] : 0;
    for (int j = 0; j < group; j++) {
      pair *entry = (pair *)(row[j] + bin[j][k]);
      if (task == SPREAD)
        *entry += value * (pair){1, weight[j][k]};
      else if (task == COLLECT)
        sum += *entry * (pair){1, weight[j][k]};
      else if (task == BACKPROJECT)
        sum += *entry * weight[j][k];
      else {
        const pair product = *entry * ((pair *)values)[run + k];
        pull[j] = (product[0] - product[1]) * weight[j][k];
      }
    }
    if (task == COLLECT)
      values[run + k] += sum[0] + sum[1];
    else if (task == BACKPROJECT)
      ((pair *)values)[run + k] += sum;
    else if (task == PULL)
      for (ptrdiff_t c = (run + k) * all->corners; c < (run + k + 1) * all->corners; c++) {
        float *node = all->pulls + all->nodes[c] * all->sensors + sensor;
        memcpy(&pulls, node, group * sizeof(float));
        pulls += all->shares[c] * pull;
        memcpy(node, &pulls, group * sizeof(float));
      }
  }
}

INLINE void sweep(enum task task, const struct layout *all)
{
  for (ptrdiff_t tile = 0; tile < all->count; tile += TILE)
    for (ptrdiff_t sensor = 0, group; sensor < all->sensors; sensor += group) {
      group = all->sensors - sensor < GROUP ? 1 : GROUP;
      for (ptrdiff_t run = tile; run < all->count && run < tile + TILE; run += RUN)
        if (group == GROUP)
          pass(task, all, run, sensor, GROUP);
        else
          pass(task, all, run, sensor, 1);
    }
}

void spread(const struct layout *all) { sweep(SPREAD, all); }
void collect(const struct layout *all) { sweep(COLLECT, all); }
void backproject(const struct layout *all) { sweep(BACKPROJECT, all); }
void pull(const struct layout *all) { sweep(PULL, all); }

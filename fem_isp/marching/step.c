/* The time step, its tangent and its transpose. stepper.py states the scheme, and rows.py the layout.
 *
 * The grid is a list of rows along its last axis. A step passes over them in sweeps, each of which applies
 * one operator. An operator reaches `lag` rows to either side, so each sweep follows that far behind the one
 * before it, and what one hands to the next waits in a short ring of rows that stays in the cache.
 */
#include <stddef.h>
#include <string.h>

typedef ptrdiff_t whole;
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));

/* The arrays of a row of the state, and of an entry of the tape. */
enum { U, INCREMENT, RATE };

/* Compressed sparse rows. */
struct sparse { whole rows; const whole *starts, *columns; const double *weights; };

/* `across` combines whole rows. Along a row, `block` takes nine nodes to the four in their middle, all the way.
 * `rest` adds what differs at the ends and in the layers: its weights are quads, and go to `targets`. */
struct linear { const struct sparse *across; const quad *block; const struct sparse *rest; const whole *targets; };

struct operators { const struct linear *stretched, *laplacian, *gradient[3]; };

/* F, from equation/compiled.py. `value` adds to its one output, and `slopes` fills one for each entry of the
 * state (u, u_t, u_x, ...) that F uses, and then for each unknown constant. */
typedef void pointwise(const void *data, whole first, whole count, double t, const double *const *state,
                       double *const *out);
struct forcing { pointwise *value, *slopes; const void *data; whole constants, uses[5]; };

struct rows {
  whole count, span, pitch, width, lag, nodes_size, ring_size;
  /* Each is a range of rows: all that the rank holds, those next to its own or among them, and its own. */
  whole held, near_first, near_last, own_first, own_last;
  /* Where each row starts. A row of the layers' memory has no nodes, and -1 in the last. */
  const whole *in_state, *in_ring, *in_nodes;
};

struct march {
  const struct rows *rows;
  const struct operators *operators, *transposes;
  const struct forcing *forcing;
  double dt, correction;
  /* dt²/c. If that is uniform, every row reads the first, which stays in the cache. */
  const double *gain;
  whole is_uniform;
  /* β and b at the nodes, or null; and the ρ and a of each relaxation variable. */
  const double *westervelt, *loss, *decays, *weights;
  whole relaxations;
  double *rings, *scratch, *state;
  /* Entry 0 of the tape is step `tape_first`. It holds u; u_t if F uses it; with β, the increment and its
   * last and next change; D^α u if b holds unknown constants; and last, if c does, the push and its correction.
   * A tangent reads the tape of the wave that it perturbs. */
  double *tape;
  whole tape_first, taped, is_tangent;
  /* The rows of `sensors` read the state, and those of `emitters` add to it. Their signals are (step, row). */
  const struct sparse *sensors, *emitters;
  double *traces, *signals;
  /* The transpose sums the gradient in the unknown constants: through F, and through three fields. */
  double *by_constants, *by_log_gain, *by_westervelt, *by_loss;
};

/* Rows of `scratch`. The first keeps the least 1 - 2βu. The slopes come last, since their number varies. */
enum { LEAST, SUM, TERM, GRADIENT, GRADIENT_ABOUT = GRADIENT + 3, SLOPES = GRADIENT_ABOUT + 3 };
/* The rings. The transpose has one more for each component of the gradient. */
enum { PUSH, TOTAL, FLUX, LOSSY = TOTAL };
/* How many of each stepper.py must allocate. Each unknown constant adds a row of `scratch`. */
const int scratch_rows = SLOPES + 5, ring_count = FLUX + 3;

#define EACH_NODE _Pragma("GCC ivdep") for (whole i = 0, count = m->rows->count; i < count; i++)
#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline))

static double *scratch(const struct march *m, whole k) { return m->scratch + k * m->rows->width; }
static double *ring(const struct march *m, whole k) { return m->rings + k * m->rows->ring_size; }
static double *state(const struct march *m, whole k, whole row) {
  return m->state + m->rows->in_state[row] + k * m->rows->width;
}
static const double *gain_at(const struct march *m, whole at) { return m->gain + (m->is_uniform ? 0 : at); }
static double *tape(const struct march *m, whole n, whole k) {
  return m->tape + ((n - m->tape_first) * m->taped + k) * m->rows->nodes_size;
}
static void copy(double *to, const double *from, whole count) { memcpy(to, from, count * sizeof *to); }

/* A row of nodes ends with the memory of the layers along it. */
static void copy_memory(const struct rows *g, double *to, const double *from) {
  copy(to + g->pitch, from + g->pitch, g->width - g->pitch);
}

/* What makes one row of a product: its `own` row of the array, and so many `terms` from other rows. */
struct product {
  const quad *block;
  const double *own, *data, *weights;
  const whole *starts, *columns;
  whole terms;
};

/* So many quads of it, from node i on. Their sums stay in registers. */
INLINE void sum_tile(struct product p, int quads, whole i, double *restrict out) {
  quad sums[8] = {0};
  if (p.block)
    for (int k = 0; k < 9; k++)
      for (int j = 0; j < quads; j++) sums[j] += p.block[k] * p.own[i + 4 * j + k - 4];
  for (whole k = 0; k < p.terms; k++) {
    const quad *other = (const quad *)(p.data + p.starts[p.columns[k]] + i);
    for (int j = 0; j < quads; j++) sums[j] += p.weights[k] * other[j];
  }
  for (int j = 0; j < quads; j++) ((quad *)(out + i))[j] = sums[j];
}

APART void add_rest(const struct rows *g, const struct linear *op, const double *own, double *restrict out) {
  const struct sparse rest = *op->rest;
  const quad *weights = (const quad *)rest.weights;
  for (whole r = 0; r < rest.rows; r++) {
    quad *target = (quad *)(out + op->targets[r]), sum = {0}, other = {0};
    whole k = rest.starts[r];
    if (op->targets[r] < g->span) sum = *target;
    for (; k + 1 < rest.starts[r + 1]; k += 2) {
      sum += weights[k] * own[rest.columns[k]];
      other += weights[k + 1] * own[rest.columns[k + 1]];
    }
    if (k < rest.starts[r + 1]) sum += weights[k] * own[rest.columns[k]];
    *target = sum + other;
  }
}

/* One row of an operator's product with the array whose rows start at `data + starts[row]`. */
APART void apply(const struct rows *g, const struct linear *op, whole row, const double *data,
                 const whole *starts, double *restrict out) {
  const struct sparse *across = op->across;
  const whole first = across->starts[row], span = g->span;
  const struct product p = {g->in_nodes[row] < 0 ? NULL : op->block, data + starts[row], data,
                            across->weights + first, starts, across->columns + first,
                            across->starts[row + 1] - first};
  whole i = 0;
  for (; i + 32 <= span; i += 32) sum_tile(p, 8, i, out);
  if (span - i == 24) sum_tile(p, 6, i, out);
  if (span - i == 16) sum_tile(p, 4, i, out);
  if (span - i == 8) sum_tile(p, 2, i, out);
  if (p.block) add_rest(g, op, p.own, out);
}

/* F's arguments in one row: u, u_t and the components of the gradient, which go to `scratch` from `first` on. */
static void find_arguments(const struct march *m, whole row, const double *u, const double *rate,
                           const whole *starts, whole first, const double *arguments[5]) {
  arguments[0] = u + starts[row];
  arguments[1] = rate + starts[row];
  for (int axis = 0; axis < 3; axis++) {
    arguments[2 + axis] = scratch(m, first + axis);
    if (m->forcing->uses[2 + axis])
      apply(m->rows, m->operators->gradient[axis], row, u, starts, scratch(m, first + axis));
  }
}

/* F's slopes in one row at step n, into `scratch`. Those of a linear F need no tape. */
APART void find_slopes(const struct march *m, whole n, whole row) {
  const struct forcing *f = m->forcing;
  const double *arguments[5] = {0};
  double *slopes[5 + f->constants];
  for (whole k = 0; k < 5 + f->constants; k++) slopes[k] = scratch(m, SLOPES + k);
  if (m->tape) find_arguments(m, row, tape(m, n, 0), tape(m, n, 1), m->rows->in_nodes, GRADIENT_ABOUT, arguments);
  f->slopes(f->data, m->rows->in_nodes[row], m->rows->span, n * m->dt, arguments, slopes);
}

APART void add_product(const struct march *m, double *sum, const double *a, const double *b) {
  EACH_NODE sum[i] += a[i] * b[i];
}

APART void multiply(const struct march *m, double *product, const double *a, const double *b) {
  EACH_NODE product[i] = a[i] * b[i];
}

APART void add(const struct march *m, double *sum, double factor, const double *a) {
  EACH_NODE sum[i] += factor * a[i];
}

/* The first step is half a step. To second order, u_t = newer · increment + older · the increment before. */
static double share(whole n) { return n ? 1 : 0.5; }
static double newer(const struct march *m, whole n) { return (n ? 1.5 : 2) / m->dt; }
static double older(const struct march *m, whole n) { return (n ? -0.5 : -1) / m->dt; }

/* What β and b add to the tape, and to the state: the last change of the increment, and relaxation variables. */
static double *added(const struct march *m, whole k, whole r) { return state(m, 2 + m->forcing->uses[1] + k, r); }
static double *taped(const struct march *m, whole n, whole k) { return tape(m, n, 1 + m->forcing->uses[1] + k); }

/* ---- Forwards ---- */

/* u + b D^α u, with the layers' memory; and the next relaxation variables. */
APART void relax(const struct march *m, whole n, whole row) {
  const whole at = m->rows->in_nodes[row];
  double *u = state(m, U, row), *lossy = ring(m, LOSSY) + m->rows->in_ring[row], *sum = scratch(m, SUM);
  copy(lossy, u, m->rows->width);
  if (at < 0) return;
  if (m->by_loss && m->tape && !m->is_tangent) sum = taped(m, n, m->westervelt ? 3 : 0) + at;
  EACH_NODE sum[i] = 0;
  for (whole j = 0; j < m->relaxations; j++) {
    double *lag = added(m, !!m->westervelt + j, row), decay = m->decays[j], weight = m->weights[j];
    if (!n) copy(lag, u, m->rows->count);
    EACH_NODE {
      const double gap = u[i] - lag[i];
      sum[i] += weight * gap;
      lag[i] = u[i] - decay * gap;
    }
  }
  add_product(m, lossy, m->loss + at, sum);
}

/* Westervelt's term: the change e of the increment d. The tape has u0, d0, and e before (e0) and after (e1). */
APART double *steepen(const struct march *m, whole n, whole row, const double *push) {
  const whole at = m->rows->in_nodes[row], size = m->rows->nodes_size;
  const double *u = state(m, U, row), *d = state(m, INCREMENT, row), *beta = m->westervelt + at, part = share(n);
  double *e = added(m, 0, row), *least = scratch(m, LEAST);
  if (m->is_tangent) {
    const double *u0 = tape(m, n, 0) + at, *d0 = taped(m, n, 0) + at, *e0 = d0 + size, *e1 = e0 + size;
    EACH_NODE e[i] = (push[i] + 2 * beta[i] * ((2 * d0[i] + part * e1[i]) * d[i] + e1[i] * u[i] + e0[i] * e[i])) /
                     (1 - 2 * beta[i] * (u0[i] + part * d0[i]));
    return e;
  }
  if (m->tape) copy(taped(m, n, 1) + at, e, m->rows->count);
  EACH_NODE {
    const double inertia = 1 - 2 * beta[i] * (u[i] + part * d[i]);
    e[i] = (push[i] + beta[i] * (2 * d[i] * d[i] + e[i] * e[i])) / inertia;
    least[i] = inertia < least[i] ? inertia : least[i];
  }
  if (m->tape) copy(taped(m, n, 2) + at, e, m->rows->count);
  return e;
}

static void record(const struct march *m, whole n, whole row) {
  const whole at = m->rows->in_nodes[row];
  if (m->loss) relax(m, n, row);
  if (at < 0 || !m->tape || m->is_tangent) return;
  copy(tape(m, n, 0) + at, state(m, U, row), m->rows->count);
  if (m->forcing->uses[1]) copy(tape(m, n, 1) + at, state(m, RATE, row), m->rows->count);
  if (m->westervelt) copy(taped(m, n, 0) + at, state(m, INCREMENT, row), m->rows->count);
}

/* push = gain · (Δu + F), with Δ stretched in the layers; and the layers' next memory. */
static void find_push(const struct march *m, whole n, whole row) {
  const struct rows *g = m->rows;
  const struct forcing *f = m->forcing;
  const whole at = g->in_nodes[row];
  double *sum = scratch(m, SUM), *push = ring(m, PUSH) + g->in_ring[row];
  apply(g, m->operators->stretched, row, m->loss ? ring(m, LOSSY) : m->state, m->loss ? g->in_ring : g->in_state, sum);
  if (at < 0) {
    copy(push, sum, g->count);
    return;
  }
  copy_memory(g, state(m, U, row), sum);
  if (f->value) {
    const double *arguments[5];
    find_arguments(m, row, m->state, m->state + RATE * g->width, g->in_state, GRADIENT, arguments);
    if (m->is_tangent) {
      find_slopes(m, n, row);
      for (int k = 0; k < 5; k++)
        if (f->uses[k]) add_product(m, sum, scratch(m, SLOPES + k), arguments[k]);
    } else
      f->value(f->data, at, g->span, n * m->dt, arguments, &sum);
  }
  multiply(m, push, gain_at(m, at), sum);
}

/* increment += push + gain · Δ push / 12, and u += increment. */
static void update(const struct march *m, whole n, whole row) {
  const struct rows *g = m->rows;
  const whole at = g->in_nodes[row];
  const double *push = ring(m, PUSH) + g->in_ring[row], *gain = gain_at(m, at);
  double *u = state(m, U, row), *increment = state(m, INCREMENT, row), *bend = scratch(m, TERM);
  if (at < 0) {
    copy(u, push, g->count);
    return;
  }
  const double part = share(n), correction = m->correction, new_weight = newer(m, n), old_weight = older(m, n);
  apply(g, m->operators->laplacian, row, ring(m, PUSH), g->in_ring, bend);
  if (m->by_log_gain && m->tape && !m->is_tangent) {
    copy(tape(m, n, m->taped - 2) + at, push, g->count);
    multiply(m, tape(m, n, m->taped - 1) + at, gain, bend);
  }
  if (m->westervelt) {
    double *corrected = scratch(m, SUM);
    EACH_NODE corrected[i] = push[i] + correction * gain[i] * bend[i], bend[i] = 0;
    push = steepen(m, n, row, corrected);
  }
  double *rate = m->forcing->uses[1] ? state(m, RATE, row) : NULL;
  EACH_NODE {
    const double before = increment[i], after = before + part * (push[i] + correction * gain[i] * bend[i]);
    if (rate) rate[i] = new_weight * after + old_weight * before;
    increment[i] = after;
    u[i] += after;
  }
}

/* ---- Backwards: the state holds a misfit's derivatives by the state of the forward march ---- */

/* The transpose of `steepen`. `scaled` goes on to the push. */
APART void steepen_back(const struct march *m, whole n, whole row, double *scaled) {
  const whole at = m->rows->in_nodes[row], size = m->rows->nodes_size;
  const double *u0 = tape(m, n, 0) + at, *d0 = taped(m, n, 0) + at, *e0 = d0 + size, *e1 = e0 + size;
  const double *beta = m->westervelt + at, *gain = gain_at(m, at), part = share(n);
  double *u = state(m, U, row), *d = state(m, INCREMENT, row), *e = added(m, 0, row), *by_beta = scratch(m, SUM);
  EACH_NODE {
    const double ahead = u0[i] + part * d0[i], pull = (part * d[i] + e[i]) / (1 - 2 * beta[i] * ahead);
    scaled[i] = gain[i] * pull / part;
    u[i] += 2 * beta[i] * pull * e1[i];
    d[i] += 2 * beta[i] * pull * (2 * d0[i] + part * e1[i]);
    e[i] = 2 * beta[i] * pull * e0[i];
    by_beta[i] = pull * (2 * d0[i] * d0[i] + e0[i] * e0[i] + 2 * e1[i] * ahead);
  }
  if (m->by_westervelt) add(m, m->by_westervelt + at, 1, by_beta);
}

/* The transpose of `relax`, given the derivative by u + b D^α u. */
APART void relax_back(const struct march *m, whole n, whole row, const double *by_lossy) {
  const whole at = m->rows->in_nodes[row];
  double *u = state(m, U, row);
  if (m->by_loss) add_product(m, m->by_loss + at, by_lossy, taped(m, n, m->westervelt ? 3 : 0) + at);
  for (whole j = 0; j < m->relaxations; j++) {
    double *lag = added(m, !!m->westervelt + j, row), decay = m->decays[j], weight = m->weights[j];
    EACH_NODE {
      const double by_gap = weight * m->loss[at + i] * by_lossy[i] - decay * lag[i];
      u[i] += lag[i] + by_gap;
      lag[i] = -by_gap;
    }
    if (!n) add(m, u, 1, lag);
  }
}

/* The increment gathers all that depended on it. */
static void find_total(const struct march *m, whole n, whole row) {
  const whole at = m->rows->in_nodes[row];
  if (at < 0) return;
  const double *u = state(m, U, row), *gain = gain_at(m, at);
  double *total = state(m, INCREMENT, row), *scaled = ring(m, TOTAL) + m->rows->in_ring[row];
  if (m->forcing->uses[1]) add(m, total, newer(m, n), state(m, RATE, row));
  EACH_NODE scaled[i] = gain[i] * (total[i] += u[i]);
  if (m->westervelt) steepen_back(m, n, row, scaled);
}

static void add_to_constants(const struct march *m, whole n, whole row, const double *by_force) {
  for (whole k = 0; k < m->forcing->constants; k++) {
    const double *slope = scratch(m, SLOPES + 5 + k);
    double sum = 0;
    EACH_NODE sum += slope[i] * by_force[i];
    m->by_constants[k] += sum;
  }
  if (!m->by_log_gain) return;
  /* The push is proportional to the gain, and its correction holds the gain once more. */
  const whole at = m->rows->in_nodes[row];
  const double *push = tape(m, n, m->taped - 2) + at, *bend = tape(m, n, m->taped - 1) + at;
  const double *scaled = ring(m, TOTAL) + m->rows->in_ring[row], *gain = gain_at(m, at), weight = share(n) * m->correction;
  double *sum = m->by_log_gain + at;
  EACH_NODE sum[i] += (by_force[i] * push[i] + weight * scaled[i] * bend[i]) / gain[i];
}

/* The derivative by Δu + F, and what F passes on from it. */
static void find_pull(const struct march *m, whole n, whole row) {
  const struct rows *g = m->rows;
  const struct forcing *f = m->forcing;
  const whole at = g->in_nodes[row], in_ring = g->in_ring[row];
  double *u = state(m, U, row), *by_force = ring(m, PUSH) + in_ring, *bend = scratch(m, TERM);
  if (at < 0) {
    copy(by_force, u, g->count);
    return;
  }
  const double *scaled = ring(m, TOTAL) + in_ring, *gain = gain_at(m, at);
  const double part = share(n), correction = m->correction;
  apply(g, m->transposes->laplacian, row, ring(m, TOTAL), g->in_ring, bend);
  EACH_NODE by_force[i] = part * (scaled[i] + correction * gain[i] * bend[i]);
  copy_memory(g, by_force, u);
  if (f->value) find_slopes(m, n, row);
  if (row >= g->own_first && row < g->own_last) add_to_constants(m, n, row, by_force);
  if (f->uses[0]) add_product(m, u, scratch(m, SLOPES), by_force);
  if (f->uses[1]) {
    add(m, state(m, INCREMENT, row), older(m, n), state(m, RATE, row));
    multiply(m, state(m, RATE, row), scratch(m, SLOPES + 1), by_force);
  }
  for (int axis = 0; axis < 3; axis++)
    if (f->uses[2 + axis]) multiply(m, ring(m, FLUX + axis) + in_ring, scratch(m, SLOPES + 2 + axis), by_force);
}

static void update_back(const struct march *m, whole n, whole row) {
  const struct rows *g = m->rows;
  double *u = state(m, U, row), *sum = scratch(m, SUM);
  apply(g, m->transposes->stretched, row, ring(m, PUSH), g->in_ring, sum);
  if (g->in_nodes[row] < 0) {
    copy(u, sum, g->count);
    return;
  }
  add(m, u, 1, sum);
  if (m->loss) relax_back(m, n, row, sum);
  copy_memory(g, u, sum);
  for (int axis = 0; axis < 3; axis++)
    if (m->forcing->uses[2 + axis]) {
      apply(g, m->transposes->gradient[axis], row, ring(m, FLUX + axis), g->in_ring, sum);
      add(m, u, 1, sum);
    }
}

/* ---- Whole steps ---- */

typedef void sweep(const struct march *m, whole n, whole row);

static void step(const struct march *m, whole n, sweep *first, sweep *second, sweep *third) {
  const struct rows *g = m->rows;
  for (whole row = 0; row < g->held + 2 * g->lag; row++) {
    const whole near = row - g->lag, own = near - g->lag;
    if (row < g->held) first(m, n, row);
    if (near >= g->near_first && near < g->near_last) second(m, n, near);
    if (own >= g->own_first && own < g->own_last) third(m, n, own);
  }
}

APART void gather(const struct sparse *matrix, const double *state, double *signals, whole n) {
  for (whole r = 0; matrix && r < matrix->rows; r++) {
    double sum = 0;
    for (whole k = matrix->starts[r]; k < matrix->starts[r + 1]; k++)
      sum += matrix->weights[k] * state[matrix->columns[k]];
    signals[n * matrix->rows + r] = sum;
  }
}

APART void scatter(const struct sparse *matrix, double *state, const double *signals, whole n) {
  for (whole r = 0; matrix && r < matrix->rows; r++) {
    const double signal = signals[n * matrix->rows + r];
    for (whole k = matrix->starts[r]; k < matrix->starts[r + 1]; k++)
      state[matrix->columns[k]] += matrix->weights[k] * signal;
  }
}

/* Ahead of a wave the values pass through the subnormal numbers, on which some processors are a hundred times
 * slower. They are flushed to zero during a call, and the caller's mode is then put back. */
#ifdef __SSE2__
#define FLUSHING(work) \
  const unsigned mode = __builtin_ia32_stmxcsr(); \
  __builtin_ia32_ldmxcsr(mode | 0x8000); \
  work __builtin_ia32_ldmxcsr(mode);
#else
#define FLUSHING(work) work
#endif

/* From step `first` to step `last`. */
void advance(const struct march *m, whole first, whole last) {
  FLUSHING(for (whole n = first; n < last; n++) {
    step(m, n, record, find_push, update);
    scatter(m->emitters, m->state, m->signals, n);
    gather(m->sensors, m->state, m->traces, n + 1);
  })
}

/* The transpose of the derivative of `advance`, from step `last` back to step `first`. */
void retreat(const struct march *m, whole first, whole last) {
  FLUSHING(for (whole n = last - 1; n >= first; n--) {
    gather(m->emitters, m->state, m->signals, n);
    step(m, n, find_total, find_pull, update_back);
    scatter(m->sensors, m->state, m->traces, n);
  })
}

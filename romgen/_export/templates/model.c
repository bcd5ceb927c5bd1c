/* A reduced-order model, written by romgen. Its header says how to call it.
 *
 * With the state x and the scaled input w = (u - NOMINAL) / INPUT_SCALE,
 *
 *     dx/dt = rates(x, w)      y = EQUILIBRIUM_OUTPUT + readout(x, w)
 *
 * Both are sparse polynomials. Each fills numbered slots, and then takes weighted sums of them.
 * The slots hold 1, x, w, then S_2 ... S_degree of each of the first DIMENSION states, then smooth
 * corners in single states, and then products of two earlier slots.
 * S_n(q) = T_n(q - centre) - T_n(-centre), with T_n the Chebyshev polynomials.
 */

#include "$header"

#include <math.h>

enum {
    N_STATES = ${NAME}_N_STATES,
    N_INPUTS = ${NAME}_N_INPUTS,
    N_OUTPUTS = ${NAME}_N_OUTPUTS,
    DIMENSION = $dimension,
    HAS_BENDS = $has_bends, /* only they call the maths library */
    N_FACES = $n_faces
};

#define N_RATE_SLOTS $n_rate_slots
#define N_READOUT_SLOTS $n_readout_slots

typedef $slot_type slot;

$tables

static void fill_slots(const double x[], const double w[], const double centre[],
                       const int degrees[], const slot bent[], const double bends[],
                       const slot factors[], long n_slots, double slots[])
{
    long next = 0;
    slots[next++] = 1;
    for (int i = 0; i < N_STATES; i++)
        slots[next++] = x[i];
    for (int i = 0; i < N_INPUTS; i++)
        slots[next++] = w[i];
    for (int axis = 0; axis < DIMENSION; axis++) {
        const double q = x[axis], c = centre[axis];
        double value = q, value_before = 0;    /* S_n(q) */
        double origin = -c, origin_before = 1; /* T_n(-c) */
        for (int n = 1; n < degrees[axis]; n++) {
            const double value_after = 2 * (q - c) * value + (2 * q * origin - value_before);
            const double origin_after = -2 * c * origin - origin_before;
            value_before = value;
            origin_before = origin;
            slots[next++] = value = value_after;
            origin = origin_after;
        }
    }
    for (; HAS_BENDS && *bent; bent++, bends += 6) { /* the list ends with slot 0 */
        const double v = slots[*bent], offset = v - bends[0];
        const double r = sqrt(offset * offset + bends[1]);
        slots[next++] = bends[2] * r + bends[3] * offset / r + bends[4] * v + bends[5];
    }
    for (const slot *pair = factors; next < n_slots; pair += 2)
        slots[next++] = slots[pair[0]] * slots[pair[1]];
}

/* One row of a sparse matrix, times the values. Two sums at once keep the processor busy. */
static double sparse_sum(const long starts[], const slot columns[], const double weights[], int row,
                         const double values[])
{
    double even = 0, odd = 0;
    long k = starts[row];
    for (; k + 1 < starts[row + 1]; k += 2) {
        even += weights[k] * values[columns[k]];
        odd += weights[k + 1] * values[columns[k + 1]];
    }
    if (k < starts[row + 1])
        even += weights[k] * values[columns[k]];
    return even + odd;
}

static void derivative(const double x[], const double w[], double dxdt[])
{
    double slots[N_RATE_SLOTS];
    fill_slots(x, w, RATE_CENTRE, RATE_DEGREES, RATE_BENT, RATE_BENDS, RATE_FACTORS, N_RATE_SLOTS,
               slots);
    for (int i = 0; i < N_STATES; i++)
        dxdt[i] = sparse_sum(RATE_STARTS, RATE_SLOTS, RATE_WEIGHTS, i, slots);
}

static int all_finite(const double values[], int count)
{
    for (int i = 0; i < count; i++)
        if (!isfinite(values[i]))
            return 0;
    return 1;
}

/* w for u, and a status. The nominal value stands in for one that is not finite. */
static int scale_inputs(const double u[], double w[])
{
    int status = ${NAME}_OK;
    for (int i = 0; i < N_INPUTS; i++) {
        w[i] = (u[i] - NOMINAL[i]) / INPUT_SCALE[i];
        if (!isfinite(w[i])) {
            w[i] = 0;
            status |= ${NAME}_INVALID;
        } else if (u[i] < INPUT_LIMITS[i][0] || u[i] > INPUT_LIMITS[i][1]) {
            status |= ${NAME}_EXTRAPOLATED;
        }
    }
    return status;
}

/* p is x, drawn in to the edge of the region, beyond which the polynomials blow up. */
static int confine(const double x[], double p[])
{
    const double level = ${name}_level(x);
    const int finite = isfinite(level);
    for (int i = 0; i < N_STATES; i++)
        p[i] = !finite ? 0 : IS_BOUNDED[i] && level > EDGE ? x[i] / (level / EDGE) : x[i];
    return !finite ? ${NAME}_INVALID : level > 1 ? ${NAME}_OUT_OF_RANGE : ${NAME}_OK;
}

/* The fifth-order formula of Dormand and Prince, from x to next, as w rises by `rise`. */
static void substep(const double x[], const double w[], const double rise[], double h, double next[])
{
    static const double NODES[6] = {0, 1. / 5, 3. / 10, 4. / 5, 8. / 9, 1};
    static const double WEIGHTS[6][6] = {
        {1. / 5},
        {3. / 40, 9. / 40},
        {44. / 45, -56. / 15, 32. / 9},
        {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
        {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
        {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84},
    };
    double slopes[6][N_STATES], now[N_INPUTS];
    for (int stage = 0; stage < 6; stage++) {
        for (int i = 0; i < N_INPUTS; i++)
            now[i] = w[i] + NODES[stage] * rise[i];
        derivative(stage ? next : x, now, slopes[stage]);
        for (int i = 0; i < N_STATES; i++) {
            double sum = 0;
            for (int j = 0; j <= stage; j++)
                sum += WEIGHTS[stage][j] * slopes[j][i];
            next[i] = x[i] + h * sum;
        }
    }
}

${implicit}/* Advance x by dt in `count` substeps, and return 0; or stop at the last one inside the region,
 * and return 1. w goes from `first` to `first + whole_rise`. */
static int explicit_step(double x[], const double first[], const double whole_rise[], double dt,
                         long count)
{
    double rise[N_INPUTS], w[N_INPUTS], next[N_STATES];
    for (int i = 0; i < N_INPUTS; i++)
        rise[i] = whole_rise[i] / (double)count;
    for (long k = 0; k < count; k++) {
        for (int i = 0; i < N_INPUTS; i++)
            w[i] = first[i] + (double)k * rise[i];
        substep(x, w, rise, dt / (double)count, next);
        if (${name}_level(next) > 1)
            return 1;
        for (int i = 0; i < N_STATES; i++)
            x[i] = next[i];
    }
    return 0;
}

/* Whichever formula suits. It returns 1 if the state would leave the region, -1 if dt is vast. */
static int advance(double x[], const double first[], const double rise[], double dt)
{
    const double needed = dt / (${NAME}_MAX_SUBSTEP);
#if ${NAME}_IS_STIFF
    if (needed > (${NAME}_MAX_EXPLICIT_SUBSTEPS))
        return dt / DYNAMIC_STEP < 2e9 ? implicit_step(x, first, rise, dt) : -1;
#endif
    return needed < 2e9 ? explicit_step(x, first, rise, dt, (long)(needed * (1 - 1e-12)) + 1) : -1;
}

void ${name}_init(${name}_state *state)
{
    for (int i = 0; i < N_STATES; i++)
        state->x[i] = 0;
    state->out_of_range = 0;
}

int ${name}_step(${name}_state *state, const double u[], double dt)
{
    return ${name}_step_ramp(state, u, u, dt);
}

int ${name}_step_ramp(${name}_state *state, const double u0[], const double u1[], double dt)
{
    double first[N_INPUTS], rise[N_INPUTS];
    int status = scale_inputs(u0, first) | scale_inputs(u1, rise);
    int outcome = -1;
    for (int i = 0; i < N_INPUTS; i++)
        rise[i] -= first[i];
    if (dt >= 0 && !(status & ${NAME}_INVALID) && all_finite(state->x, N_STATES))
        outcome = dt > 0 ? advance(state->x, first, rise, dt) : 0;
    if (outcome < 0)
        status |= ${NAME}_INVALID;
    if (outcome)
        state->out_of_range = 1;
    return state->out_of_range ? status | ${NAME}_OUT_OF_RANGE : status;
}

int ${name}_rhs(const double x[], const double u[], double dxdt[])
{
    double p[N_STATES], w[N_INPUTS], slope[N_STATES];
    const int status = confine(x, p) | scale_inputs(u, w);
    derivative(p, w, slope);
    for (int i = 0; i < N_STATES; i++)
        slope[i] -= RESTORING_RATE * (x[i] - p[i]);
    const int finite = all_finite(slope, N_STATES);
    for (int i = 0; i < N_STATES; i++)
        dxdt[i] = finite ? slope[i] : 0;
    return finite ? status : status | ${NAME}_OUT_OF_RANGE;
}

int ${name}_output(const double x[], const double u[], double y[])
{
    double p[N_STATES], w[N_INPUTS], slots[N_READOUT_SLOTS];
    int status = confine(x, p) | scale_inputs(u, w);
    fill_slots(p, w, READOUT_CENTRE, READOUT_DEGREES, READOUT_BENT, READOUT_BENDS,
               READOUT_FACTORS, N_READOUT_SLOTS, slots);
    for (int i = 0; i < N_OUTPUTS; i++) {
        const double offset = sparse_sum(READOUT_STARTS, READOUT_SLOTS, READOUT_WEIGHTS, i, slots);
        y[i] = EQUILIBRIUM_OUTPUT[i] + offset;
        if (!isfinite(y[i])) {
            y[i] = EQUILIBRIUM_OUTPUT[i];
            status |= ${NAME}_OUT_OF_RANGE;
        }
    }
    return status;
}

double ${name}_level(const double x[])
{
    double level = 0;
    if (!all_finite(x, N_STATES))
        return HUGE_VAL;
    for (int face = 0; face < N_FACES; face++) {
        const double sum = sparse_sum(FACE_STARTS, FACE_SLOTS, FACE_WEIGHTS, face, x);
        level = sum > level ? sum : level;
    }
    return level;
}

void ${name}_nominal_input(double u[])
{
    for (int i = 0; i < N_INPUTS; i++)
        u[i] = NOMINAL[i];
}

const char *${name}_input_name(int position)
{
    return position >= 0 && position < N_INPUTS ? INPUT_NAMES[position] : 0;
}

const char *${name}_output_name(int position)
{
    return position >= 0 && position < N_OUTPUTS ? OUTPUT_NAMES[position] : 0;
}

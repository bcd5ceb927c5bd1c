/* A reduced-order model, written by romgen. Its header says how to call it.
 *
 * The state is x = (q, z). With w = (u - NOMINAL) / INPUT_SCALE and the drive v = (w, z),
 *
 *     dq/dt = flow(q, v)      dz/dt = LAGS v      y = EQUILIBRIUM_OUTPUT + readout(q, v)
 *
 * flow and readout are sums of terms m(v) phi(q). m is a monomial. phi is a product, over the axes,
 * of S_0 = 1 and S_n(q) = T_n(q - CENTRE) - T_n(-CENTRE), with T_n the Chebyshev polynomials.
 */

#include "$header"

#include <math.h>

enum {
    N_STATES = ${NAME}_N_STATES,
    N_INPUTS = ${NAME}_N_INPUTS,
    N_OUTPUTS = ${NAME}_N_OUTPUTS,
    DIMENSION = $dimension,
    N_LAGS = N_STATES - DIMENSION,
    N_DRIVES = N_INPUTS + N_LAGS,
    N_FACES = $n_faces,
    DEGREE = $degree,
    FLOW_TERMS = $n_flow_terms,
    READOUT_TERMS = $n_readout_terms
};

$tables

/* The first `count` of the phi, whose degrees are at most `degree`. */
static void fill_basis(const double q[], int degree, int count, double phi[])
{
    double s[DIMENSION][DEGREE + 1];
    for (int axis = 0; axis < DIMENSION; axis++) {
        const double twice = 2 * (q[axis] - CENTRE[axis]);
        double value = q[axis], before = 0;
        s[axis][0] = 1;
        for (int n = 1; n <= degree; n++) {
            const double next = twice * value + (2 * q[axis] * T_AT_ORIGIN[axis][n] - before);
            s[axis][n] = before = value;
            value = next;
        }
    }
    for (int j = 0; j < count; j++)
        phi[j] = $product;
}

static void scale_block(double weight, const double phi[], int count, double terms[])
{
    for (int j = 0; j < count; j++)
        terms[j] = weight * phi[j];
}

/* Four sums at once keep the processor busy. count is a multiple of four. */
static double dot(const double a[], const double b[], int count)
{
    double sum[4] = {0, 0, 0, 0};
    for (int j = 0; j < count; j += 4) {
        sum[0] += a[j] * b[j];
        sum[1] += a[j + 1] * b[j + 1];
        sum[2] += a[j + 2] * b[j + 2];
        sum[3] += a[j + 3] * b[j + 3];
    }
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

static void fill_flow_terms(const double q[], const double v[], double terms[])
{
$flow_terms
}

static void fill_readout_terms(const double q[], const double v[], double terms[])
{
$readout_terms
}

static void fill_drive(const double x[], const double w[], double v[])
{
    for (int i = 0; i < N_DRIVES; i++)
        v[i] = i < N_INPUTS ? w[i] : x[DIMENSION + i - N_INPUTS];
}

static void derivative(const double x[], const double w[], double dxdt[])
{
    double v[N_DRIVES], terms[FLOW_TERMS];
    fill_drive(x, w, v);
    fill_flow_terms(x, v, terms);
    for (int i = 0; i < DIMENSION; i++)
        dxdt[i] = dot(FLOW[i], terms, FLOW_TERMS);
    for (int i = 0; i < N_LAGS; i++) {
        double sum = 0;
        for (int j = 0; j < N_DRIVES; j++)
            sum += LAGS[i][j] * v[j];
        dxdt[DIMENSION + i] = sum;
    }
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

/* p is x, with q drawn in to the edge of the region, beyond which the polynomials blow up. */
static int confine(const double x[], double p[])
{
    const double level = ${name}_level(x);
    const int finite = isfinite(level);
    for (int i = 0; i < N_STATES; i++)
        p[i] = !finite ? 0 : i < DIMENSION && level > EDGE ? x[i] / (level / EDGE) : x[i];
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
    const double needed = dt / (${NAME}_MAX_SUBSTEP);
    double first[N_INPUTS], rise[N_INPUTS], w[N_INPUTS], next[N_STATES];
    int status = scale_inputs(u0, first) | scale_inputs(u1, rise);
    long count = 0;
    if (!(needed >= 0 && needed < 2e9) || !all_finite(state->x, N_STATES))
        status |= ${NAME}_INVALID;
    if (status & ${NAME}_INVALID) {
        state->out_of_range = 1;
    } else if (dt > 0) {
        count = (long)(needed * (1 - 1e-12)) + 1;
        for (int i = 0; i < N_INPUTS; i++)
            rise[i] = (rise[i] - first[i]) / (double)count;
    }
    for (long k = 0; k < count; k++) {
        for (int i = 0; i < N_INPUTS; i++)
            w[i] = first[i] + (double)k * rise[i];
        substep(state->x, w, rise, dt / (double)count, next);
        if (${name}_level(next) > 1) {
            state->out_of_range = 1;
            break;
        }
        for (int i = 0; i < N_STATES; i++)
            state->x[i] = next[i];
    }
    return state->out_of_range ? status | ${NAME}_OUT_OF_RANGE : status;
}

int ${name}_rhs(const double x[], const double u[], double dxdt[])
{
    double p[N_STATES], w[N_INPUTS], slope[N_STATES];
    const int status = confine(x, p) | scale_inputs(u, w);
    derivative(p, w, slope);
    for (int i = 0; i < DIMENSION; i++)
        slope[i] -= RESTORING_RATE * (x[i] - p[i]);
    const int finite = all_finite(slope, N_STATES);
    for (int i = 0; i < N_STATES; i++)
        dxdt[i] = finite ? slope[i] : 0;
    return finite ? status : status | ${NAME}_OUT_OF_RANGE;
}

int ${name}_output(const double x[], const double u[], double y[])
{
    double p[N_STATES], w[N_INPUTS], v[N_DRIVES], terms[READOUT_TERMS];
    int status = confine(x, p) | scale_inputs(u, w);
    fill_drive(p, w, v);
    fill_readout_terms(p, v, terms);
    for (int i = 0; i < N_OUTPUTS; i++) {
        y[i] = EQUILIBRIUM_OUTPUT[i] + dot(READOUT[i], terms, READOUT_TERMS);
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
        double sum = 0;
        for (int axis = 0; axis < DIMENSION; axis++)
            sum += NORMALS[face][axis] * x[axis];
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

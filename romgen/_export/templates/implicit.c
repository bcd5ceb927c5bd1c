/* Fast lags would need many explicit substeps. Hairer and Wanner's Rodas, of fourth order, takes
 * steps of any length, for a Jacobian and six linear solves each:
 *
 *     (1 / (gamma h) - J) k_i = f(t + c_i h, x + sum a_ij k_j) + sum C_ij k_j / h + d_i h df/dt
 */

$tables

/* LU with partial pivoting, in place. */
static void factorise(double matrix[N_STATES][N_STATES], int pivots[])
{
    for (int k = 0; k < N_STATES; k++) {
        int pivot = k;
        for (int i = k + 1; i < N_STATES; i++)
            if (fabs(matrix[i][k]) > fabs(matrix[pivot][k]))
                pivot = i;
        pivots[k] = pivot;
        for (int j = 0; j < N_STATES; j++) {
            const double entry = matrix[k][j];
            matrix[k][j] = matrix[pivot][j];
            matrix[pivot][j] = entry;
        }
        for (int i = k + 1; i < N_STATES; i++) {
            matrix[i][k] /= matrix[k][k];
            for (int j = k + 1; j < N_STATES; j++)
                matrix[i][j] -= matrix[i][k] * matrix[k][j];
        }
    }
}

static void solve(double factors[N_STATES][N_STATES], const int pivots[], double vector[])
{
    for (int i = 0; i < N_STATES; i++) {
        double entry = vector[pivots[i]];
        vector[pivots[i]] = vector[i];
        for (int j = 0; j < i; j++)
            entry -= factors[i][j] * vector[j];
        vector[i] = entry;
    }
    for (int i = N_STATES - 1; i >= 0; i--) {
        for (int j = i + 1; j < N_STATES; j++)
            vector[i] -= factors[i][j] * vector[j];
        vector[i] /= factors[i][i];
    }
}

/* dx/dt at the fraction s of a step over which w goes from `first` to `first + rise`. */
static void derivative_at(const double x[], const double first[], const double rise[], double s,
                          double dxdt[])
{
    double w[N_INPUTS];
    for (int i = 0; i < N_INPUTS; i++)
        w[i] = first[i] + s * rise[i];
    derivative(x, w, dxdt);
}

/* From x at s to next at s + ds, which is h later. It returns (error / allowed error) squared. */
static double implicit_substep(const double x[], const double first[], const double rise[],
                               double s, double ds, double h, double next[])
{
    const double difference = 1e-7; /* states are of order one */
    double matrix[N_STATES][N_STATES], k[6][N_STATES], slope[N_STATES], drift[N_STATES];
    double error = 0, size = 1e-24;
    int pivots[N_STATES];
    derivative_at(x, first, rise, s, slope);
    for (int j = 0; j < N_STATES; j++) {
        for (int i = 0; i < N_STATES; i++)
            next[i] = x[i] + (i == j ? difference : 0);
        derivative_at(next, first, rise, s, drift);
        for (int i = 0; i < N_STATES; i++)
            matrix[i][j] = (i == j ? 1 / (GAMMA * h) : 0) - (drift[i] - slope[i]) / difference;
    }
    factorise(matrix, pivots);
    derivative_at(x, first, rise, s + difference, drift);
    for (int i = 0; i < N_STATES; i++)
        drift[i] = ds * (drift[i] - slope[i]) / difference;

    for (int stage = 0; stage < 6; stage++) {
        for (int i = 0; i < N_STATES; i++) {
            k[stage][i] = slope[i];
            next[i] = x[i];
            for (int j = 0; j < stage; j++)
                next[i] += RODAS_STAGES[stage][j] * k[j][i];
        }
        if (stage)
            derivative_at(next, first, rise, s + RODAS_NODES[stage] * ds, k[stage]);
        for (int i = 0; i < N_STATES; i++) {
            k[stage][i] += RODAS_TIME[stage] * drift[i];
            for (int j = 0; j < stage; j++)
                k[stage][i] += RODAS_COUPLING[stage][j] * k[j][i] / h;
        }
        solve(matrix, pivots, k[stage]);
    }
    for (int i = 0; i < N_STATES; i++) { /* the last stage is also the estimate of the error */
        next[i] += k[5][i];
        error += k[5][i] * k[5][i];
        size += x[i] * x[i] + (fabs(next[i]) < 1 ? next[i] * next[i] : 1);
    }
    return error / (TOLERANCE * TOLERANCE * size);
}

/* The factor, from 0.1 to about 5, by which the next substep would safely meet the tolerance. */
static double growth_for(double squared_error)
{
    double growth = 0.1;
    double at_next = squared_error * 4.3e-8; /* it goes as the eighth power: this is for 0.12 */
    for (; growth < 5 && at_next < 0.5; at_next *= 4.3)
        growth *= 1.2;
    return growth;
}

/* Advance x by dt, and return 0; or stop at the last substep inside the region, and return 1. */
static int implicit_step(double x[], const double first[], const double rise[], double dt)
{
    const double shortest = 1e-14 * (${NAME}_MAX_SUBSTEP) / dt; /* only a blow-up needs less */
    double next[N_STATES], s = 0, wanted = 1;
    while (s < 1) {
        const int is_last = 1.01 * wanted >= 1 - s;
        const double ds = is_last ? 1 - s : wanted;
        const double squared_error = implicit_substep(x, first, rise, s, ds, ds * dt, next);
        wanted = ds * growth_for(squared_error);
        if (squared_error <= 1 && ${name}_level(next) > 1) {
            if (ds * dt <= DYNAMIC_STEP / 8)
                return 1;
            wanted = ds / 2;
        } else if (squared_error <= 1) {
            s = is_last ? 1 : s + ds;
            for (int i = 0; i < N_STATES; i++)
                x[i] = next[i];
        }
        if (s < 1 && !(wanted > shortest && s + wanted > s))
            return 1;
    }
    return 0;
}


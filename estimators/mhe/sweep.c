/* The compiled twin of sweep_graph.py. sweep.py explains the method and the arrays.
 * N (states) and M (sensors) are defined ahead of this text, so that the loops unroll and vectorise. */

#include <string.h>

#define JOSEPH_ABOVE 1e4
#define EACH(i, count) for (int i = 0; i < (count); i++)

typedef double Vector[N];
typedef Vector Matrix[N];

typedef struct {
    Vector cross;
    double pull, softened;
} Update;

typedef struct {
    const Matrix *arrival_covariance;
    const Vector *gaps, *process_variance;
    const Matrix *transitions;
    const Vector (*observations)[M];
    const double (*force)[M], (*stiffness)[M];
    const Vector *pin_force, *pin_stiffness;
    Vector *step, *adjoints, *pin_reaction;
    double (*spread)[M];
    Matrix *covariances;
    Vector *next_gap;
    Matrix *next_covariance;
    Update (*updates)[M + N];
} Arrays;

static inline void add_scaled(double *restrict sum, const double *restrict term, double factor) {
    EACH(i, N) sum[i] += factor * term[i];
}

static inline double dot(const double *left, const double *right) {
    double sum = 0;
    EACH(i, N) sum += left[i] * right[i];
    return sum;
}

/* sum += row * matrix. Jacobians are mostly zeros, which this skips. */
static inline void add_product(double *restrict sum, const double *row, const Vector *restrict matrix) {
    Vector total;
    EACH(i, N) total[i] = sum[i];
    EACH(j, N) if (row[j] != 0) add_scaled(total, matrix[j], row[j]);
    EACH(i, N) sum[i] = total[i];
}

static void propagate(Vector *restrict after, const Vector *before, const Vector *transition) {
    Matrix half = {{0}}, turned;
    EACH(i, N) add_product(half[i], transition[i], before);
    EACH(i, N) EACH(j, N) turned[i][j] = half[j][i];
    memset(after, 0, sizeof(Matrix));
    EACH(i, N) add_product(after[i], transition[i], turned);
    EACH(i, N) EACH(j, i) after[i][j] = after[j][i] = (after[i][j] + after[j][i]) / 2;
}

static double absorb(Update *restrict update, double *restrict mean, Vector *restrict covariance,
                     const double *row, double force, double stiffness) {
    double *cross = update->cross;
    memset(cross, 0, sizeof(Vector));
    add_product(cross, row, covariance);
    double spread = dot(row, cross);
    if (spread < 0) spread = 0;
    const double damping = 1 / (1 + stiffness * spread);
    update->pull = (force - stiffness * dot(row, mean)) * damping;
    update->softened = stiffness * damping;
    add_scaled(mean, cross, update->pull);
    if (stiffness == 0) return spread;
    EACH(i, N) add_scaled(covariance[i], cross, -cross[i] * update->softened);
    if (stiffness * spread > JOSEPH_ABOVE)
        EACH(i, N) {
            const double lost = dot(covariance[i], row) - cross[i] * damping;
            add_scaled(covariance[i], cross, -lost * update->softened);
        }
    return spread;
}

static inline double reaction(const Update *update, const double *adjoint) {
    return update->pull - update->softened * dot(update->cross, adjoint);
}

void sweep(const Arrays *a, int stages, int pinned) {
    EACH(k, stages) {
        double *mean = a->step[k];
        Vector *covariance = a->covariances[k];
        memcpy(mean, a->gaps[k], sizeof(Vector));
        if (k == 0) {
            memcpy(covariance, a->arrival_covariance, sizeof(Matrix));
        } else {
            propagate(covariance, a->covariances[k - 1], a->transitions[k - 1]);
            EACH(i, N) covariance[i][i] += a->process_variance[k][i];
            EACH(j, N) EACH(i, N) mean[i] += a->transitions[k - 1][i][j] * a->step[k - 1][j];
        }
        if (k == 1) {
            memcpy(a->next_gap, mean, sizeof(Vector));
            memcpy(a->next_covariance, covariance, sizeof(Matrix));
        }
        EACH(j, M)
            a->spread[k][j] = absorb(&a->updates[k][j], mean, covariance, a->observations[k][j],
                                     a->force[k][j], a->stiffness[k][j]);
        EACH(i, pinned ? N : 0) if (a->pin_stiffness[k][i] > 0) {
            Vector unit = {0};
            unit[i] = 1;
            absorb(&a->updates[k][M + i], mean, covariance, unit, a->pin_force[k][i], a->pin_stiffness[k][i]);
        }
    }
    for (int k = stages - 1; k >= 0; k--) {
        double *adjoint = a->adjoints[k];
        memset(adjoint, 0, sizeof(Vector));
        if (k < stages - 1) add_product(adjoint, a->adjoints[k + 1], a->transitions[k]);
        add_product(a->step[k], adjoint, a->covariances[k]);
        for (int i = pinned ? N - 1 : -1; i >= 0; i--) {
            a->pin_reaction[k][i] = a->pin_stiffness[k][i] > 0 ? reaction(&a->updates[k][M + i], adjoint) : 0;
            adjoint[i] += a->pin_reaction[k][i];
        }
        for (int j = M - 1; j >= 0; j--)
            add_scaled(adjoint, a->observations[k][j], reaction(&a->updates[k][j], adjoint));
    }
}


/* Drives Hairer and Wanner's RADAU5 with full matrices, as R's deSolve builds it: there the Jacobian
   is also told its bands. The model's code comes before this. */
#include <string.h>

void radau5_();

/* A failure would print through R, which is not running. */
void Rprintf(const char *format, ...) {}

static void spread(const double *entries, double *matrix, int stride) {
  for (int j = 0; j < SIZE; j++) memset(matrix + j * stride, 0, SIZE * sizeof(double));
  for (int k = 0; k < ENTRIES; k++) matrix[columns[k] * stride + rows[k]] = entries[k];
}

static void function(int *size, double *t, double *y, double *out) { field(*t, y, out); }

static void derivative(int *size, double *t, double *y, int *lower, int *upper, double *matrix,
                       int *stride) {
  double entries[ENTRIES];
  jacobian(*t, y, entries);
  spread(entries, matrix, *stride);
}

static void mass(int *size, double *matrix, int *stride) { spread(masses, matrix, *stride); }

/* It gives the number of steps, or -1. */
long run(double *y, double t1, double rtol, double atol) {
  enum { REALS = 5 * SIZE * SIZE + 12 * SIZE + 20, INTEGERS = 3 * SIZE + 20 };
  double reals[REALS] = {0}, t = 0, first = 1e-6 * t1;
  int integers[INTEGERS] = {0, 1000000, 0, 0, INDICES};
  int size = SIZE, no = 0, yes = 1, counts[] = {REALS, INTEGERS}, result;
  radau5_(&size, function, &t, y, &t1, &first, &rtol, &atol, &no, derivative, &yes, &size, &size,
          mass, &yes, &size, &size, NULL, &no, reals, counts, integers, counts + 1, NULL, NULL,
          &result);
  return result > 0 ? integers[15] : -1;
}

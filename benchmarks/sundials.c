
/* Drives CVODE's BDF or IDA, with KLU or the dense solver. The model's code comes before this. */
#include <nvector/nvector_serial.h>
#include <sunlinsol/sunlinsol_dense.h>
#include <sunlinsol/sunlinsol_klu.h>

/* J - shift * M, in the matrix's own layout. */
static int fill(double t, N_Vector y, double shift, SUNMatrix matrix) {
  static double entries[ENTRIES];
  jacobian(t, NV_DATA_S(y), entries);
  for (int k = 0; k < ENTRIES; k++) {
#ifdef KLU
    SM_DATA_S(matrix)[k] = entries[k] - shift * masses[k];
    SM_INDEXVALS_S(matrix)[k] = rows[k];
  }
  for (int j = 0; j <= SIZE; j++) {
    SM_INDEXPTRS_S(matrix)[j] = starts[j];
#else
    SM_ELEMENT_D(matrix, rows[k], columns[k]) = entries[k] - shift * masses[k];
#endif
  }
  return 0;
}

#ifdef IDA_PEER
#include <ida/ida.h>
#define OWN(name) IDA##name
#define STATES state, slope

static int function(double t, N_Vector y, N_Vector slope, N_Vector out, void *data) {
  field(t, NV_DATA_S(y), NV_DATA_S(out));
  for (int k = 0; k < ENTRIES; k++)
    if (masses[k] != 0) NV_Ith_S(out, rows[k]) -= masses[k] * NV_Ith_S(slope, columns[k]);
  return 0;
}

static int derivative(double t, double shift, N_Vector y, N_Vector slope, N_Vector residual,
                      SUNMatrix matrix, void *data, N_Vector a, N_Vector b, N_Vector c) {
  return fill(t, y, shift, matrix);
}
#else
#include <cvode/cvode.h>
#define OWN(name) CVode##name
#define STATES state

static int function(double t, N_Vector y, N_Vector out, void *data) {
  field(t, NV_DATA_S(y), NV_DATA_S(out));
  return 0;
}

static int derivative(double t, N_Vector y, N_Vector slope, SUNMatrix matrix, void *data,
                      N_Vector a, N_Vector b, N_Vector c) {
  return fill(t, y, 0, matrix);
}
#endif

/* The solver is made once and reset for each run. It gives the number of steps, or -1. */
long run(double *y, double t1, double rtol, double atol) {
  static N_Vector state, slope;
  static void *solver;
  if (!solver) {
    SUNContext context;
    SUNContext_Create(SUN_COMM_NULL, &context);
    SUNContext_ClearErrHandlers(context);
    state = N_VMake_Serial(SIZE, y, context);
    slope = N_VMake_Serial(SIZE, y + SIZE, context);
#ifdef IDA_PEER
    solver = IDACreate(context);
#else
    solver = CVodeCreate(CV_BDF, context);
#endif
    OWN(Init)(solver, function, 0, STATES);
#ifdef KLU
    SUNMatrix matrix = SUNSparseMatrix(SIZE, SIZE, ENTRIES, CSC_MAT, context);
    SUNLinearSolver linear = SUNLinSol_KLU(state, matrix, context);
    SUNLinSol_KLUSetOrdering(linear, 0); /* AMD, which fills in less than the default here. */
#else
    SUNMatrix matrix = SUNDenseMatrix(SIZE, SIZE, context);
    SUNLinearSolver linear = SUNLinSol_Dense(state, matrix, context);
#endif
    OWN(SetLinearSolver)(solver, linear, matrix);
    OWN(SetJacFn)(solver, derivative);
    OWN(SetMaxNumSteps)(solver, 1000000);
  }
  N_VSetArrayPointer(y, state);
  N_VSetArrayPointer(y + SIZE, slope);
  OWN(ReInit)(solver, 0, STATES);
  OWN(SStolerances)(solver, rtol, atol);
  double t;
  long steps;
#ifdef IDA_PEER
  if (IDASolve(solver, t1, &t, state, slope, IDA_NORMAL) < 0) return -1;
#else
  if (CVode(solver, t1, state, &t, CV_NORMAL) < 0) return -1;
#endif
  OWN(GetNumSteps)(solver, &steps);
  return steps;
}

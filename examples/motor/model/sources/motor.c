/* A DC motor, as an FMI 2 co-simulation. It stands for what a modelling tool would export. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "fmi2FunctionTypes.h"

enum { VOLTAGE, CURRENT, SPEED, R, L, K, J, B, DRY, COUNT }; /* the value references */
static const double STARTS[COUNT] = {0, 0, 0, 1, 0.01, 0.05, 1e-4, 1e-4, 0.01};
static const double LONGEST_STEP = 2e-5;

fmi2Status fmi2Reset(fmi2Component motor) {
    memcpy(motor, STARTS, sizeof STARTS);
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *functions, fmi2Boolean visible,
                              fmi2Boolean logs) {
    fmi2Component motor = malloc(sizeof STARTS);
    if (motor) fmi2Reset(motor);
    return motor;
}

void fmi2FreeInstance(fmi2Component motor) { free(motor); }

fmi2Status fmi2GetReal(fmi2Component motor, const fmi2ValueReference *at, size_t n, fmi2Real *to) {
    for (size_t i = 0; i < n; i++) to[i] = ((double *)motor)[at[i]];
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component motor, const fmi2ValueReference *at, size_t n,
                       const fmi2Real *from) {
    for (size_t i = 0; i < n; i++) ((double *)motor)[at[i]] = from[i];
    return fmi2OK;
}

/* Semi-implicit Euler steps. Dry friction is smoothed over 1 rad/s. */
fmi2Status fmi2DoStep(fmi2Component motor, fmi2Real time, fmi2Real span, fmi2Boolean is_final) {
    double *v = motor;
    int steps = (int)ceil(span / LONGEST_STEP);
    for (int step = 0; step < steps; step++) {
        double h = span / steps;
        v[CURRENT] = (v[L] * v[CURRENT] + h * (v[VOLTAGE] - v[K] * v[SPEED])) / (v[L] + h * v[R]);
        v[SPEED] += h * (v[K] * v[CURRENT] - v[B] * v[SPEED] - v[DRY] * tanh(v[SPEED])) / v[J];
    }
    return fmi2OK;
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return "2.0"; }

/* An FMU must export every function of the standard. These ignore their arguments. */
#define NOTHING_TO_DO(name) fmi2Status fmi2##name() { return fmi2OK; }
#define UNSUPPORTED(name) fmi2Status fmi2##name() { return fmi2Error; }
NOTHING_TO_DO(SetDebugLogging) NOTHING_TO_DO(SetupExperiment) NOTHING_TO_DO(Terminate)
NOTHING_TO_DO(EnterInitializationMode) NOTHING_TO_DO(ExitInitializationMode)
UNSUPPORTED(GetInteger) UNSUPPORTED(GetBoolean) UNSUPPORTED(GetString)
UNSUPPORTED(SetInteger) UNSUPPORTED(SetBoolean) UNSUPPORTED(SetString)
UNSUPPORTED(GetFMUstate) UNSUPPORTED(SetFMUstate) UNSUPPORTED(FreeFMUstate)
UNSUPPORTED(SerializedFMUstateSize) UNSUPPORTED(SerializeFMUstate) UNSUPPORTED(DeSerializeFMUstate)
UNSUPPORTED(GetDirectionalDerivative) UNSUPPORTED(SetRealInputDerivatives)
UNSUPPORTED(GetRealOutputDerivatives) UNSUPPORTED(CancelStep) UNSUPPORTED(GetStatus)
UNSUPPORTED(GetRealStatus) UNSUPPORTED(GetIntegerStatus) UNSUPPORTED(GetBooleanStatus)
UNSUPPORTED(GetStringStatus)

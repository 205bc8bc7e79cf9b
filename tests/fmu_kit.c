/* dx/dt = u - k x, as an FMU for FMI 2 or 3, and for co-simulation or model exchange.
   All values are doubles in one array, by value reference. fmu_kit.py describes them. */
#include <math.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { X, DX, K, U, COUNT, FLAG, MODE, FAULT, SUM, INSTANCES, STEPS, W1, W2, SIZE };
enum { NONE, SEGFAULT, HANG, EXIT, TERMINATE, ERROR, DISCARD };
enum { OK, DISCARDED = 2, FAILED };

static double v[SIZE] = {[X] = 1, [K] = 1, [COUNT] = 1, [MODE] = 1, [W1] = 3, [W2] = 4}, now;
static void complain(void);

static void update(void) {
    v[DX] = v[U] - v[K] * v[X];
    v[SUM] = v[COUNT] + 10 * v[FLAG] + 100 * v[MODE] + 1000 * v[W1] + 10000 * v[W2];
}

static int is_due(int fault) { return now >= 0.5 && v[FAULT] == fault; }

static int step(double h) {
    if (is_due(SEGFAULT)) complain(), raise(SIGSEGV);
    if (is_due(HANG)) pause();
    if (is_due(EXIT)) puts("giving up"), exit(0);
    if (is_due(ERROR)) return complain(), FAILED;
    if (is_due(TERMINATE) || is_due(DISCARD)) return DISCARDED;
    v[X] = v[U] / v[K] + (v[X] - v[U] / v[K]) * exp(-v[K] * h);
    now += h, v[STEPS]++;
    return OK;
}

/* The array w has one reference, and so may have more values than references. */
#define ACCESS(version, name, type, length, ...)                                             \
    int fmi##version##Get##name(void *c, unsigned *r, size_t n, type *to __VA_ARGS__) {      \
        update();                                                                            \
        for (size_t i = 0; i < n; i++)                                                       \
            for (int j = 0; j < length; j++) *to++ = v[r[i] + j];                            \
        return OK;                                                                           \
    }                                                                                        \
    int fmi##version##Set##name(void *c, unsigned *r, size_t n, type *from __VA_ARGS__) {    \
        for (size_t i = 0; i < n; i++)                                                       \
            for (int j = 0; j < length; j++) v[r[i] + j] = *from++;                          \
        return OK;                                                                           \
    }

#if FMI == 2
#define NAMED(name) fmi2##name
static void (*logger)(void *, const char *, int, const char *, const char *, ...);
static void complain(void) { logger(0, "decay", FAILED, "error", "the %s burst", "pipe"); }
void *fmi2Instantiate(char *name, int type, char *guid, char *resources, void **callbacks) {
    logger = callbacks[0], v[INSTANCES]++;
    return v;
}
ACCESS(2, Real, double, 1)
ACCESS(2, Integer, int, 1)
ACCESS(2, Boolean, int, 1)
int fmi2DoStep(void *c, double time, double h) { return step(h); }
int fmi2GetBooleanStatus(void *c, int kind, int *to) { return *to = is_due(TERMINATE), OK; }
int fmi2GetRealStatus(void *c, int kind, double *to) { return *to = now, OK; }
int fmi2GetDerivatives(void *c, double *to) { return update(), *to = v[DX], OK; }
#else
#define NAMED(name) fmi3##name
typedef void (*Logger)(void *, int, const char *, const char *);
static Logger logger;
static void complain(void) { logger(0, FAILED, "error", "the pipe burst"); }
void *fmi3InstantiateModelExchange(char *name, char *token, char *resources, _Bool visible,
                                   _Bool logs, void *environment, Logger log) {
    logger = log, v[INSTANCES]++;
    return v;
}
void *fmi3InstantiateCoSimulation(char *name, char *token, char *resources, _Bool visible,
                                  _Bool logs, _Bool events, _Bool early, unsigned *required,
                                  size_t count, void *environment, Logger log) {
    return fmi3InstantiateModelExchange(name, token, resources, visible, logs, environment, log);
}
ACCESS(3, Float64, double, 1 + (r[i] == W1), , size_t values)
ACCESS(3, Int32, int32_t, 1, , size_t values)
ACCESS(3, Int64, int64_t, 1, , size_t values)
ACCESS(3, Boolean, _Bool, 1, , size_t values)
int fmi3DoStep(void *c, double time, double h, _Bool last, _Bool *event, _Bool *terminate) {
    return (*terminate = is_due(TERMINATE)) ? OK : step(h);
}
int fmi3GetContinuousStateDerivatives(void *c, double *to) { return update(), *to = v[DX], OK; }
#endif

int NAMED(GetContinuousStates)(void *c, double *to) { return *to = v[X], OK; }
int NAMED(SetContinuousStates)(void *c, double *from) { return v[X] = *from, OK; }
int NAMED(GetNominalsOfContinuousStates)(void *c, double *to) { return *to = 1, OK; }

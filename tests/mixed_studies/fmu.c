/* An FMU for co-simulation under FMI 2, which has the Python program in its resources answer.
   The program gets a NAME=VALUE word for each value that is set, and prints all its outputs. */
#include <math.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { OK, FAILED = 3 };
enum { MOST = 64, LENGTH = 4096 };
enum { FIRST_OUTPUT = 100, FIRST_CURVE = 200 }; /* value references, as in fmus.py */

extern char **environ;
static char program[LENGTH], names[MOST][LENGTH], words[MOST][LENGTH];
static double outputs[MOST], now;

void *fmi2Instantiate(char *name, int type, char *guid, char *resources) {
    char path[LENGTH];
    resources += strlen("file://");
    snprintf(program, LENGTH, "%s/model.py", resources);
    snprintf(path, LENGTH, "%s/inputs.txt", resources);
    FILE *file = fopen(path, "r");
    for (int i = 0; fscanf(file, "%s", names[i]) == 1; i++) continue;
    fclose(file);
    return outputs;
}

int fmi2SetReal(void *c, unsigned *r, size_t n, double *from) {
    for (size_t i = 0; i < n; i++) snprintf(words[r[i]], LENGTH, "%s=%.17g", names[r[i]], from[i]);
    return OK;
}

int fmi2SetString(void *c, unsigned *r, size_t n, char **from) {
    for (size_t i = 0; i < n; i++) snprintf(words[r[i]], LENGTH, "%s=%s", names[r[i]], from[i]);
    return OK;
}

int fmi2ExitInitializationMode(void *c) {
    char *command[MOST + 5] = {PYTHON, "-SB", program};
    int count = 3, ends[2], status;
    pid_t child;
    for (int i = 0; i < MOST; i++)
        if (*words[i]) command[count++] = words[i];
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    if (pipe(ends) || posix_spawn_file_actions_adddup2(&actions, ends[1], 1)) return FAILED;
    if (posix_spawn(&child, PYTHON, &actions, NULL, command, environ)) return FAILED;
    close(ends[1]);
    FILE *answer = fdopen(ends[0], "r");
    for (int i = 0; fscanf(answer, "%lf", &outputs[i]) == 1; i++) continue;
    fclose(answer);
    waitpid(child, &status, 0);
    if (WIFSIGNALED(status)) raise(WTERMSIG(status));
    return status ? FAILED : OK;
}

int fmi2DoStep(void *c, double time, double step) { return now = time + step, OK; }

int fmi2GetReal(void *c, unsigned *r, size_t n, double *to) {
    for (size_t i = 0; i < n; i++)
        to[i] = r[i] < FIRST_CURVE ? outputs[r[i] - FIRST_OUTPUT]
                                   : outputs[r[i] - FIRST_CURVE + lround(now / TIME_STEP)];
    return OK;
}

/* A small importer for Windows, written against the standard's headers: fmu_host DLL TOKEN INPUTS OUTPUTS DT.
 * It reads each sample's inputs, steps, and prints the outputs. */
#include <stdio.h>
#include <stdlib.h>
#include <windows.h>

#include "fmi2FunctionTypes.h"
#include "fmi3FunctionTypes.h"

#define CALL(function) ((function##TYPE *)(void (*)(void))GetProcAddress(library, #function))
#define MOST 16

int main(int count, char **arguments)
{
    const HMODULE library = count == 6 ? LoadLibraryA(arguments[1]) : NULL;
    if (!library) return 1;
    const size_t inputs = atoi(arguments[3]), outputs = atoi(arguments[4]);
    const int old = CALL(fmi2GetVersion) != NULL;
    const double dt = atof(arguments[5]);
    const fmi2CallbackFunctions none = {0};
    unsigned references[2 * MOST];
    for (unsigned k = 0; k < 2 * MOST; k++) references[k] = k + 1;

    void *c = old ? CALL(fmi2Instantiate)("plant", fmi2CoSimulation, arguments[2], "", &none, 0, 0)
                  : CALL(fmi3InstantiateCoSimulation)("plant", arguments[2], "", 0, 0, 0, 0, NULL, 0, NULL, NULL, NULL);
    int failed = inputs > MOST || outputs > MOST ||
                 (old ? CALL(fmi2SetupExperiment)(c, 0, 0, 0, 0, 0) || CALL(fmi2EnterInitializationMode)(c) ||
                            CALL(fmi2ExitInitializationMode)(c)
                      : CALL(fmi3EnterInitializationMode)(c, 0, 0, 0, 0, 0) || CALL(fmi3ExitInitializationMode)(c));
    for (double time = 0, in[MOST], out[MOST], reached; !failed; time += dt) {
        size_t given = 0;
        while (given < inputs && scanf("%lf", in + given) == 1) given++;
        if (!given) break;
        fmi3Boolean flags[3];
        failed = old ? CALL(fmi2SetReal)(c, references, inputs, in) || CALL(fmi2DoStep)(c, time, dt, 1) ||
                           CALL(fmi2GetReal)(c, references + inputs, outputs, out)
                     : CALL(fmi3SetFloat64)(c, references, inputs, in, inputs) ||
                           CALL(fmi3DoStep)(c, time, dt, 1, flags, flags + 1, flags + 2, &reached) ||
                           CALL(fmi3GetFloat64)(c, references + inputs, outputs, out, outputs);
        for (size_t k = 0; !failed && k < outputs; k++) printf("%.17g\n", out[k]);
    }
    if (old) CALL(fmi2FreeInstance)(c);
    else CALL(fmi3FreeInstance)(c);
    return failed;
}

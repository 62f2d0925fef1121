"""Steps one process's wall clock, and leaves its monotonic clock and the machine's alone."""

import os
import struct
import subprocess

from estimators.native.compiler import compiler_command

SHIM = """
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>

static int (*real)(clockid_t, struct timespec *);
static volatile long long *offset;

int clock_gettime(clockid_t clock, struct timespec *now) {
    if (!real) {
        offset = mmap(0, 8, PROT_READ, MAP_SHARED, open(getenv("CLOCK_OFFSET"), O_RDONLY | O_CLOEXEC), 0);
        real = dlsym(RTLD_NEXT, "clock_gettime");
    }
    int failed = real(clock, now);
    if (clock == CLOCK_REALTIME) now->tv_sec += *offset;
    return failed;
}
"""


class WallClock:
    def __init__(self, folder):
        self._file, library = folder / "clock-offset", folder / "clock.so"
        self._file.write_bytes(bytes(8))
        command = [*compiler_command(), "-shared", "-fPIC", "-x", "c", "-", "-o", library, "-ldl"]
        subprocess.run(command, input=SHIM, text=True, check=True)
        self.environment = os.environ | {"LD_PRELOAD": str(library), "CLOCK_OFFSET": str(self._file)}

    def set_offset(self, seconds):
        with self._file.open("r+b") as file:
            file.write(struct.pack("q", seconds))

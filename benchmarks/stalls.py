"""Prints when one core stood still, as a virtual machine's does: the monotonic times before and after.

It does nothing else, so a stall that it sees is the machine's. The soak runs one on each core.
"""

import os
import sys
import time

NAP, STALLED = 0.004, 0.010

if __name__ == "__main__":
    os.sched_setaffinity(0, [int(sys.argv[1])])
    while True:
        before = time.monotonic()
        time.sleep(NAP)
        if (after := time.monotonic()) - before > NAP + STALLED:
            os.write(1, f"{before} {after}\n".encode())  # in one piece, as they share a file

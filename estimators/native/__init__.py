"""Fast evaluation: preallocated CasADi calls, and C compiled on the spot."""

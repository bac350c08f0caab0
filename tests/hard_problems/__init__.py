"""Seeded problems that are hard but ordinary, and a reference for them that shares no code with fracdg.

    case, signals, meshes    a problem, as plain arrays
    kernels                  the terms of a general time derivative, with their symbols and weights
    generator, models        from a seed to a problem
    running                  states it to fracdg and solves it
    assembly, resolvent      the matrices and loads in extended precision, and solves with K + s M
    inversion, bromwich      the solution that is exact in time
    scheme                   the solution of the time-discrete scheme
    comparison               the verdict
    changes, reusing         sequences of problems that share a ReducedModel
    many_times               Adaptive with hundreds of requested times
    varying                  coefficients in u or in time whose solution follows from that with fixed ones
    families                 the list of these kinds of trials

Only `running`, `reusing`, `many_times` and `varying` import fracdg.

A new feature needs a field in `Case`, a draw in `models`, an argument in `running`, and its matrix or load in
`assembly`. A new kernel needs a class in `kernels`. Give the draw a random stream of its own, so that the problems
without the feature stay as they are.
"""

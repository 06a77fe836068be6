"""Compiling a loop over time into one function, with a series in each lane of a vector register.

XLA runs a step of a small filter as dozens of separate passes over the batch. Here the step is
traced once in JAX, taken apart into scalar operations, and compiled by LLVM.

    loop.py         the primitive that stands for the loop, and its lowering
    transforms.py   its rules for ``vmap``, for derivatives, and for dropping unused results
    rules.py        each JAX primitive as scalar operations
    scalars.py      those operations and their simplifier, which know no processor
    elementary.py   the exponential and the logarithm as polynomials
    program.py      a whole loop as scalar operations
    assembly.py     that program in LLVM's text
    runtime.py      compiling it, and letting XLA call it through ``handler.ll``
"""

"""The CPU backend: vector code that gives the same counts as the CUDA kernels, compiled by LLVM through llvmlite.

Most functions in this folder do not sample anything when they are called. They *emit* code: each operation on a
`Value` appends an instruction to an LLVM function, which is compiled once and then run many times. So the order of the
Python statements is the order of the instructions. A Python `if` or `for` is decided while emitting, whereas
`with code.when(...)` and `with code.each(...)` emit a branch and a loop.

Terms that the files share:

lane
    One position in a SIMD vector. Each of 256 lanes holds one trajectory, and takes another when that has finished.
block, half
    A block is the four random words that Philox gives for one counter. It serves two events, its halves 0 and 1.
step
    What one kernel adds to the shared loop: how a trajectory begins, and how its next event is chosen.

Begin with `worker.py`, which runs a batch, then `launch.py`, the shared loop, and then one step, such as
`alias_step.py`. `simd.py` and `function.py` are the small language in which those are written.
"""

"""The traced JAX step as LLVM vector code, whose lanes are either runs or the cells of one run."""

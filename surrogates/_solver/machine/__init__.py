"""Machine code by LLVM: for one surrogate's equations, and instructions for the compiled loops."""

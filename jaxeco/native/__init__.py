"""A compiler from one member's traced kernel to machine code, for small models on a CPU.

XLA is built for large arrays: it keeps every value in memory, and makes a loop for each group of operations. A kernel
here works on a handful of numbers, so this gives each number a register of its own, and leaves the rest to LLVM.

    jaxpr  --translation, rules-->  instructions on single numbers  --llvm_text-->  LLVM  --machine-->  code

Whatever has no rule raises `Untranslatable`, and is then left to XLA.
"""

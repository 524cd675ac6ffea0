"""The CPU's back end: LLVM text, and machine code from it."""

"""What the numba kernels share: JIT settings, the compile cache and a SIMD number type."""

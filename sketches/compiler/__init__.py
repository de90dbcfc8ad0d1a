"""How kernels are compiled and kept. `compiled.kernel` is the way in."""

"""Many runs at once: kernels and their caches, lanes, cores, devices and hosts."""

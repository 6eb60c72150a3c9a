"""Many runs: lanes, cores, devices, hosts, checkpoints and progress."""

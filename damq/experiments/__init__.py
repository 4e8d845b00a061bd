"""Many simulated runs at once: sweeps, their plots, and the experiments of the paper."""

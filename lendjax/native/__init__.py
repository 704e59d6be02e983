"""Newton's method, compiled: for a CPU in `cpu/`, and for NVIDIA's GPUs in `cuda/`."""

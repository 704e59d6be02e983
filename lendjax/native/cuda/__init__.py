"""Newton's method as one CUDA kernel, and the code that plans, compiles and launches it.

Start reading the kernel at `solve.cu`, and the host's part at `launch.py`.
"""

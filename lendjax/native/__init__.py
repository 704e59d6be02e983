"""Newton's method for a CPU, in C++, and its loader. `newton.h` has the main loop."""

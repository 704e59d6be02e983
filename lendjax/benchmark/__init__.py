"""Is lendjax right on this device, and how fast? `lendjax benchmark` reports what these find."""

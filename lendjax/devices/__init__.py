"""Where code runs and in what blocks: back ends, shards, cores and padding."""

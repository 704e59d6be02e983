"""Where and how wide code runs: blocks, shards, cores, joining and padding."""

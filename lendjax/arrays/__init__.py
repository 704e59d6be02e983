"""Mathematics on arrays: layouts, water-filling, derivative rules and failure marking."""

"""The machinery under the model: layouts, water-filling, batching and failure marking."""

"""From the model to variances, averages and tests."""

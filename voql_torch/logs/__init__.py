"""TensorBoard logging."""

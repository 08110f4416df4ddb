"""From the user's tensors to values and Jacobian rows, pooled over micro-batches and ranks."""

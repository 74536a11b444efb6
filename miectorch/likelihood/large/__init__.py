"""What lets the modules take a whole catalogue: chunks that are computed again for the gradient, and the fused kernel."""

"""A population's distributions of motion and of light, free of errors and of dust."""

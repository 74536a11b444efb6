"""From a population's mode to its posterior draws."""

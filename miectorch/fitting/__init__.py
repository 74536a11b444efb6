"""Puts the field, the cluster's model, the shortcuts and the sampler together."""

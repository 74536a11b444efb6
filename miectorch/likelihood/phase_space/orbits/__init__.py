"""Stars that drift apart in the Galaxy's tide: Gaussians in place and velocity, as they are seen from the Sun."""

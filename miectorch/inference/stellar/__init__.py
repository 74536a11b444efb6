"""The likely members as stars: extinction, discs and, with isochrones, ages, masses and the mass function."""

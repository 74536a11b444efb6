"""From likely members and isochrones to an age: the scan, the grid of ages, and a closer fit at the best one."""

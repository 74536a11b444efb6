"""From the user's files to stellar models at any age and metallicity, in a catalogue's bands. No torch here."""

from .grid import Isochrones

__all__ = ["Isochrones"]

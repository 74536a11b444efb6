"""Extinction laws. Reading a catalogue needs them, so they import no torch."""

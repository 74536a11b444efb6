"""What a catalogue covers: its footprint, its limits in magnitude, and any cut in proper motion."""

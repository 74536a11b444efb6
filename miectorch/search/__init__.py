"""From a catalogue to candidate populations and their seeds."""

"""The parts of `Gate`."""

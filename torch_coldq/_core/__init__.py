"""The parts that several features share."""

"""The engine: does this scan lie here in the map, and nowhere else? `place` is its one call."""

"""The parts of `teaser map`: its inputs, its work folder and its outputs."""

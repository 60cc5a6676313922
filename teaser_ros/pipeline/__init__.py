"""The steps of the top functions in `registration`, where stages meet each other and the caller's frames."""

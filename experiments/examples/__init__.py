"""Short scripts that compose the public pure functions, to be read and copied."""

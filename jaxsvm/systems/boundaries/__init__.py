"""Moves aligned boundaries to where the sound changes, or as a user's labels teach."""

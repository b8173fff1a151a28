"""Import and export of HTK systems."""

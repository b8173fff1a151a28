"""Readers and writers of file formats. Import each module by name."""

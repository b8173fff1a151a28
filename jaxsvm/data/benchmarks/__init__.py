"""Fetches the open corpora, and lays them out as the benchmark tasks."""

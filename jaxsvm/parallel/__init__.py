"""The batch runner, its buckets and compiled programs, and the processes of a run."""

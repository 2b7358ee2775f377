"""Child processes. All of ours are a ``workers.Worker``, which runs the program in ``child``."""

"""Loading and running user code, in the worker or in a subprocess."""

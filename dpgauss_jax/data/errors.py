"""What a source of rows raises. The command catches it without importing JAX."""


class SourceError(RuntimeError):
    """Rows could not be read, or changed during a fit. The message says nothing about any row."""

from .control import jit_hastily  # noqa: F401

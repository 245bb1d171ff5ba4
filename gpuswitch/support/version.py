"""The version of gpuswitch. The build reads it from here, and every store records it."""

__version__ = "0.2.0"

"""The `gpuswitch` command line, which only parses options and prints results. The library does the work.

program.py starts the program, and commands/ has one module for each command. Every command is imported at each
start, so they import numpy and the library inside their functions. That keeps --help instant.
"""

from gpuswitch.cli.program import main, run_command

__all__ = ["main", "run_command"]

"""One module for each command, with a function of the command's name. program.py collects them.

That function's docstring is the command's --help text. It gets each option as a keyword argument, and gathers those
that it only hands on to the library in `**library_options`. It returns the exit status, or None for success.
"""

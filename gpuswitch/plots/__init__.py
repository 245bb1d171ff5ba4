"""Plots of results, made with matplotlib.

There are two ways in. drawing.py has `gpuswitch.plot`, which draws any result on one set of axes. pictures.py lays
out and saves the whole pictures of the command line. The other modules each draw one kind of result, in the colours
and sizes of style.py.
"""

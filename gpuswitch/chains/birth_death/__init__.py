"""The Markov chain of the paper's model: a switch X that is driven by a birth-death process Y.

Y counts molecules of the regulator, CheY-P. X is 0 for CW and 1 for CCW, so each value of Y has two configurations.
Y does not depend on X, which makes every linear system of this chain tridiagonal.
"""

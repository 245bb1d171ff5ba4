"""Exact results from the master equation (Section IV of Krivonosov et al. 2017, arXiv:1711.08260).

Start with `law.py`, which has the public function `exact`, and `dwell.py`, which has one state's distribution.

A switch has two *states*, numbered x = 0 and x = 1. Behind each lie hidden *configurations*, which are the states of
the Markov chain. A *dwell* is one stay in a state, and a *cycle* is one dwell in each. The paper's model is a
birth-death chain, whose configurations are the copy numbers Y of a regulator. Any other model is a general finite
chain. `chain_kinds.py` chooses the methods for each of these two kinds.
"""

"""The distributions of apparent dwells, which are what a detector reports when it misses brief events.

The likelihoods and the simulations in `recordings/` get them from `reduction.passages_for`.

Words and symbols follow Hawkes, Jalali and Colquhoun (1990). Their "states" are our configurations.

- A is the set of configurations of the state that a dwell is in, and F that of the other state.
- Q_AA, Q_AF, Q_FA and Q_FF are the blocks of the generator Q.
- tau is the *dead time*, the argument `resolution`. It has nothing to do with the parameter `tau` of a `Model`.
- A *missed event* is a stay in either state that is shorter than tau.
- An *apparent dwell* in A begins with a stay of at least tau in A, and lasts until a stay of at least tau in F begins.
- R(u), the *survivor matrix*, has the probability of being in configuration j of A at time u, with no stay in F
  detected so far, after a start in configuration i of A.
- eG_AF(t) = R(t - tau) Q_AF exp(Q_FF tau) has the density of an apparent dwell of length t, from the configuration at
  which it is detected to the one at which the next dwell is.
- phi_A, the *entry distribution*, is the equilibrium distribution of the configuration at which a dwell is detected.

The paper gives R in closed form, piece by piece over each multiple of tau. Here it is found numerically instead, which
needs neither eigenvectors nor detailed balance, and serves for a camera's frames too.

`passages.py` has the interface, and `reduction.py` chooses between its two implementations, `modal.py` and
`tabulated.py`. The latter gets R from `survivor.py`, `dead_time.py` or `filmed.py`, as a table of `panels.py`.

References
----------
A. G. Hawkes, A. Jalali and D. Colquhoun (1990). The distributions of the apparent open times and shut times in a single
channel record when brief events cannot be detected. Philosophical Transactions of the Royal Society A 332, 511-538.
"""

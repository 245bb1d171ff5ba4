"""Markov chains and reaction programs: the forms of a model that the sampler and the solver read.

Nothing here knows how a user wrote a model. These terms are used throughout:

state
    One of the two things that an observer can tell apart, such as CW and CCW. In code it is `x`, which is 0 or 1.
configuration
    A state of the Markov chain itself. Each configuration belongs to one of the two observed states.
dwell
    One stay in a state.
cycle
    A dwell in each of the two states.

Times and rates are in the model's own unit of time.
"""

"""Pricing: enforcing sampled constraints by adding multiplier × value to the loss.

`pricer` is the way in. It calls `plan` before each step and `update` after it. docs/method.md
explains the method and its terms, such as row, entry, figure and stand-in. The symbols are:

    J, J̄   a row's gradient on one batch, and its running mean
    W      the base optimizer's step size for each weight
    G      J̄ W J̄ᵀ, which says how the multipliers move the values
    N      the sampling noise of J, as a squared length in the metric W
    E      the squared length of the loss's own gradient, in the metric W
    λ, Q   an entry's multiplier, and the queue that bounds it
    γ, η   the queue's floor, and its rate of decay
    β      the base optimizer's momentum

State is never changed in place once a step has ended: the next step works on copies.
"""

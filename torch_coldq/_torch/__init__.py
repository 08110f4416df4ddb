"""What depends on how torch works inside: flat weights, ranks, loss scaling and backward passes.

A constraint reaches the weights through autograd in three ways:

- `term` adds Σ price · value to the loss's gradient, within the user's own backward pass.
- `backward` runs extra passes through the same graph, for the rows of the Jacobian. Before the
  first of them, `trial` checks that the graph survives more than one.
- `own_pass` serves `second_pass=False`, where each graph gets one pass only.

`graph` has what they all need to know of a graph, and `private` guards torch's private names.
"""

"""Moving a trained model onto its limits, and showing what other limits would cost.

The modules are best read in this order:

    _finish, _frontier   The public functions, and what they tell the user.
    _finisher            Which searches are run, and whether their result is kept.
    _aims                The held-out values at some weights, and where those values should be.
    _search              The search for the least loss within the aims, along a few directions.
    _threshold           The first search, which moves only the output layer's bias and scale.
    _output_layer        Finding that layer, and how the constraints respond to it.
    _directions          The directions of the second search, through all the trainable weights.
    _passes              Running the model over the data, on all the ranks.
"""

from ._finish import finish
from ._frontier import Cost, Frontier, frontier

__all__ = ["Cost", "Frontier", "finish", "frontier"]

"""How the ready-made constraints turn a user's batch into a `Constraint`.

`logits.predict` gives a classifier's predictions for each *position*, which is a sample or one of
its tokens or pixels. `population.read_population` adds the groups and the sample weights.
`means.average` takes the means, and `means.limit` makes the constraint from them.
"""

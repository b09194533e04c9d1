"""`auto` and `exact`: the pipeline of searches, and the choice of a proof. Internal."""

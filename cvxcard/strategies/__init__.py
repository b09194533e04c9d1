"""`auto` and `exact`: which engine or proof serves which model. Internal."""

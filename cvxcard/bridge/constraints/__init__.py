"""The constraints, sorted into linear rows, rules, charges and the rest."""

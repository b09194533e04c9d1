"""The engine for linear rows: HiGHS on the mixed-integer rewriting, whole or in parts."""

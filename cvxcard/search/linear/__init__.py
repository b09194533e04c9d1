"""Linear constraints: HiGHS on the mixed-integer rewriting, whole or on sub-MIPs."""

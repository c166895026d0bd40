"""Standard errors, intervals, profiles and identifiability."""

"""What the estimators share: their job, starts and searches, and the judge of their answers."""

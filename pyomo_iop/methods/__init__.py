"""The estimators. Each is ``run(job, **options) -> Outcome``."""

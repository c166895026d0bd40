import os

from hypothesis import HealthCheck, settings

# The workers of pytest-xdist inherit this. Their BLAS threads would compete for the same cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

import os

from hypothesis import HealthCheck, Phase, settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],  # examples are seeds, which shrinking does not simplify
    max_examples=int(os.environ.get("EXAMPLES", 20)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

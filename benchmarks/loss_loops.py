"""Small models under other losses, measured as those of `loops` are."""

from benchmarks.loops import speeds
from benchmarks.models.small_losses import MODELS


def run():
    return speeds(MODELS, 200)

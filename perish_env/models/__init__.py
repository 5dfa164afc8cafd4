"""The library's own models. Each file has a function ``model``, and its arguments for some ``INSTANCES``."""

from perish_env.models import blood_groups, markdown, two_classes, two_products, unreliable_supply

MODELS = (two_products, markdown, unreliable_supply, two_classes, blood_groups)

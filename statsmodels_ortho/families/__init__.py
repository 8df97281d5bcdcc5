"""The likelihood of one outcome, its expectations and its sampler. Private."""

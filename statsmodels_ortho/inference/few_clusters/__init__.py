"""Inference that holds with few or uneven clusters: CRV2, CRV3 and the wild bootstrap."""

"""The model classes, which wire the lower layers together. Private."""

"""The sampler, and its labelled draws."""

"""The paper's simplified algorithm: a source stage for the first hop, then one relay step."""

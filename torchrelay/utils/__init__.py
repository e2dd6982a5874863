"""Helpers that know nothing of relays: argument checks, tensors, batches, seeded draws, decibels and safe writing."""

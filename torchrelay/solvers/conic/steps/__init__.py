"""The convex problems in the relay matrix and in the precoders, brought to a well-scaled common form."""

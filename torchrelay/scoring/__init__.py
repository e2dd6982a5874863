"""How good a design is: its mean squared error and bit errors, on its own channels or on others."""

"""The search for problems beyond the paper's: the exact model, with its gradient by autograd."""

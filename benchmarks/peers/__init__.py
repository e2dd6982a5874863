"""What a user might write instead of calling the library, and how each is tuned."""

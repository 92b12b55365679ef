"""Sound from files and pipes, and back."""

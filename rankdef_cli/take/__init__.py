"""The files of one take, and how they line up."""

"""The files of one take: how they line up, and that none is taken for an output."""
